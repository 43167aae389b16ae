"""A running second moment of rows, kept as a few orthogonal rows R with RᵀR near the moment.

Each update is a truncated singular value decomposition, as in Brand, "Fast low-rank modifications
of the thin singular value decomposition".
"""

import torch
from torch import Tensor

from ..core.curvature import linalg

# Guard: what lies below this share of the trace is rounding error.
NEGLIGIBLE = 1e-5


def thinned(rows: Tensor, most: int) -> Tensor:
    """An even sample of at most so many."""
    return rows[:: (len(rows) - 1) // most + 1]


def updated(roots: Tensor, rows: Tensor, weight: float, scales: Tensor | float = 1.0) -> Tensor:
    """R once `rows` have that weight in the mean. R times `scales` has orthogonal rows."""
    stacked = torch.cat([roots * (1 - weight) ** 0.5, rows * (weight / len(rows)) ** 0.5])
    scaled = stacked * scales
    return linalg.eigh(scaled @ scaled.T)[1][:, -len(roots) :].T @ stacked


def eigenpairs(roots: Tensor, trace: float) -> tuple[Tensor, Tensor]:
    """The eigenvectors, as rows, and the eigenvalues of a moment with this trace."""
    values = roots.square().sum(1)
    seen = values > NEGLIGIBLE * trace
    return roots[seen] / values[seen].sqrt().unsqueeze(1), values[seen]
