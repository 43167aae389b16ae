"""Averaged Kiefer-Wolfowitz iterates, and confidence intervals from them.

The paper is Chen, Lai, Li and Zhang, "Online Statistical Inference for Stochastic Optimization via
Gradient-free Kiefer-Wolfowitz Methods".

- akw.py and kw_newton.py: the two methods, and recursion.py what they share
- plugin.py and random_scaling.py: the two confidence intervals, from running sums
- optimizer.py and summary.py: the intervals' public interface
- warm_up.py and bandwidth.py: what an untuned run calibrates
- balance.py: the test that a run has settled
"""
