"""The algorithms that untuned `HARP` and `SteinNewton` run on a black box.

- algorithm.py: the interface that every algorithm implements
- engines.py: which algorithms each value of `engine=` runs, and what "auto" picks
- hand_overs.py: the table of every switch from one algorithm to another during a run
- portfolio.py: the engine that applies that table, and lets the active algorithm take the step

Each algorithm has a folder or a module, which begins with its source and its equations:
trust_region/, bfgs/, cmaes/, quasi_newton/, spsa.py, per_tensor.py, hinge/, and vectors/ for
residuals and constraints. The other modules are parts that several of them share.
"""
