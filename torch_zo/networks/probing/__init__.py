"""Probing: node perturbation with a Kronecker-factored preconditioner.

A layer's gradient is the mean of δaᵀ over the items (rows, or tokens with a loss of their own), for
its inputs a and the loss's gradient δ at its outputs. One clean pass reads a. A probe adds a
different vector to each item's outputs, and so measures one slope of δ for every item.

Across all layers δ lies near a subspace of few dimensions, the gradient subspace. One probe for
each basis vector measures δ there, and random probes estimate the rest. Along a direction of
curvature h, with A = E[aaᵀ], step t is

    ΔW = −gain · mean(δaᵀ) · (I + t·h·gain·A)⁻¹.

- estimator.py: the entry point, with the phases of one step
- layout.py: where rows and tokens lie in each layer
- sizes.py: the probe size, and the curvature
- allocation.py: how many probes go to the subspace, and how many are random
- outputs.py, inputs.py: δ and its subspace, and A
- gains.py, update.py: the step
"""
