"""Guided steps: the exact error at the head, carried to earlier layers by measured Jacobians.

For cross-entropy the error at the head's input is e = (softmax − one-hot) · W. A residual stream
carries it back to the layers that write to the stream. It crosses norms and feed-forward blocks by
the chain rule, in closed form. All else, such as attention, is measured: we estimate the Jacobian
from a layer's output to the next place downstream where the error e is known, as a diagonal:

    δ ≈ e ⊙ m,    m = mean(Δh ⊙ u) / ε.

A probe adds ε times random signs u to the layer's outputs, and Δh is the change downstream. By
Stein's identity m is the diagonal of the mean Jacobian. The gradient Σ δaᵀ then needs only the
clean pass. The estimate is biased, since it leaves out the Jacobian's other entries.

The step is a damped natural gradient, with low-rank Kronecker factors G = E[δδᵀ] and A = E[aaᵀ] as
in Povey, Zhang and Khudanpur, "Parallel training of DNNs with natural gradient and parameter
averaging":

    ΔW = −rate · (I + damping · G ⊗ A)⁻¹ Σ δaᵀ.

Attention's queries, keys and values lie off that path. Probes measure their errors.

- estimator.py is the entry point. step.py makes the update from what measuring.py has measured.
- discovery.py finds the layers that errors can reach, by the passes in probes.py.
- jacobians.py measures one Jacobian and carries errors through it; blocks.py has the closed forms.
- attention/ finds the attentions that errors reach, and probes inside them.
- gradient.py turns one layer's errors and inputs into its step.
- batch.py takes a step's passes: the first is in scoring.py, and the later ones in tracing.py.
"""
