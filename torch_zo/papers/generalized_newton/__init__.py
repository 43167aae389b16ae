"""Pachal, Prashanth, Bhatnagar and Achar, "Generalized Random Direction Newton Algorithms".

- newton.py: G2SF and G2RDSA, which `GeneralizedNewton` runs
- cubic.py: CRZON, which `CubicNewton` runs; cubic_model.py solves its subproblem
"""
