"""The four papers' own recursions, which `opt.engine` calls "recursion".

- stein_newton.py: Zhu, "Hessian Estimation via Stein's Identity in Black-Box Problems"
- harp.py: Zhu, "Hessian-Aided Random Perturbation (HARP) Using Noisy Zeroth-Order Queries"
- generalized_newton/: Pachal et al., "Generalized Random Direction Newton Algorithms"
- kiefer_wolfowitz/: Chen et al., "Online Statistical Inference for Stochastic Optimization via
  Gradient-free Kiefer-Wolfowitz Methods"

newton/ is what the first three share, and first_order/ has their baselines. Comments give each
paper's equation numbers. With `lr` and `eps` given, no release may change what these compute.
"""
