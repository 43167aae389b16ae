"""A truncated stochastic gradient method, for a closure with a floor beside a known penalty.

Each step minimizes a linear model of the closure that is cut off at the floor, so it cannot
overshoot. That allows the large gain of Shalev-Shwartz et al., "Pegasos: Primal Estimated
sub-GrAdient SOlver for SVM". With the penalty's gradient r and curvature μ, the closure's estimated
gradient ĝ, and its excess e above the floor, step k is

    a = 5 / (μ(k + 15)),
    θ ← θ − a · (r + λĝ),   λ = clip((e − a·g·r) / (a·g·ĝ), 0, 1).

- gradient.py: ĝ, from one-sided probes
- memory.py: a control variate for each batch that recurs
- algorithm.py: the gain, the step, and its safeguard
- sgd.py: what runs in its place without a penalty, or without a floor in reach
"""
