"""`LayerHARP`: tunes a network's layers from forward passes alone.

A layer's gradient is Σ δaᵀ, for its inputs a and the errors δ at its outputs. A forward pass reads
a. Two estimators find δ, and each returns an `Update`:

- guided/: for a cross-entropy, δ is exact at the head, and is carried back to earlier layers
- probing/: for any other loss, probes of the layers' outputs measure δ

engine.py chooses between them. A step rule then decides how far to move: the natural gradient of
update.py, or for rewards the line search of kl_search.py. Both estimators use the Kronecker factor
of factors.py, and the kinds of layer in kinds/.
"""
