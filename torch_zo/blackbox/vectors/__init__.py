"""A trust-region method for a function that returns a vector: residuals, constraints, or both.

Every component gets a quadratic of its own, fitted on the same samples (models.py). With J the
fitted Jacobian, the loss is modelled

- for residuals r, as ‖r + Ju‖², after Cartis and Roberts, "A derivative-free Gauss-Newton method";
- for a plain loss, by its own quadratic.

Constraints are linearized, and their curvature enters through the Lagrangian, as in sequential
quadratic programming (Ragonneau, "Model-based derivative-free optimization methods and software").
An iteration

1. finds the step u within the ball, the bounds and the linearized constraints (subproblem.py),
2. measures it, and accepts it if the loss plus a penalty on the violations falls (merit.py),
3. scales the ball by Powell's rule, or samples where J is least certain (iteration.py).

algorithm.py takes the first samples, and groups iterations into steps.
"""
