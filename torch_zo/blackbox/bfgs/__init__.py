"""BFGS on forward differences, for a smooth fixed function that is too large for the trust region.

It follows Shi, Xie, Xuan and Nocedal, "On the numerical performance of finite-difference-based
methods for derivative-free optimization". With B an estimate of the Hessian, an iteration

1. measures the gradient g in d queries, along element i at the interval 2√(ε/Bᵢᵢ), where ε is the
   error of a loss (differences.py),
2. rebuilds B from a diagonal and the latest pairs of a move and a change of g (hessian.py),
3. searches the line to the lowest point of gᵀp + ½pᵀBp within the bounds (algorithm.py).

Once a line search fails, it takes central differences. If those fail too, it has converged.
"""
