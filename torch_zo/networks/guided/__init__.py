"""Guided steps: the loss's exact error at the head, carried to earlier layers by measured jacobians.

For cross-entropy the error at the head's input is e = (softmax − one-hot) · W. A residual stream
carries it back to the layers that write to the stream. It crosses norms and feed-forward blocks in
closed form (measure/guided/blocks.py). All else, such as attention, lies within a *jacobian* from a
layer's output to a *downstream*, the next place where the error e is known:

    δ ≈ e ⊙ m,    m = mean(Δh ⊙ u) / ε,

where a probe adds ε times random signs u to the layer's outputs, and Δh is the change at the
downstream. By Stein's identity m is the diagonal of the mean Jacobian. The gradient Σ δaᵀ then needs
only the clean pass. The estimate is biased: it leaves out the rest of each jacobian's Jacobian.

The step is a damped natural gradient, with low-rank Kronecker factors G = E[δδᵀ] and A = E[aaᵀ] as
in Povey, Zhang and Khudanpur, "Parallel training of DNNs with natural gradient and parameter
averaging":

    ΔW = −rate · (I + damping · G ⊗ A)⁻¹ Σ δaᵀ.

- step.py: the phases of one step, in order
- discovery.py: which layers are linked to the head, and through which others
- probes.py: the discovery's queries
- jacobians.py: one jacobian's measurement, and its use
- factors.py: G and A
- update.py: the rate, the damping and the step
- drift.py: the warning of a loss that climbs again
"""
