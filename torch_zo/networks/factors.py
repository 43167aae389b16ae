"""A Kronecker factor of the curvature: the running second moment of a layer's inputs or errors.

It is kept as a diagonal, the leading eigenvectors of what that diagonal leaves, and an even floor.
Each update is a truncated singular value decomposition, as in Brand, "Fast low-rank modifications
of the thin singular value decomposition".
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.curvature import linalg
from ..core.curvature.lowrank import LowRank

# Chosen: the eigenvectors to keep. A few directions dominate, and more would only cost time.
RANK = 32
# Chosen: the updates that a factor averages. A longer memory would lag behind the other layers.
_MEMORY = 30
# Chosen: the rows of a step to decompose with the old factor. The cost grows with their cube.
_MOST_ROWS = 64
# Chosen: a channel's mean square counts as at least a tenth of the median's, and a thousandth of
# the mean's. A channel that has been quiet so far would otherwise get a huge step.
_OF_MEDIAN, _OF_MEAN = 0.1, 1e-3
# Guard: what lies below this share of the trace is rounding error.
NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Factor:
    """The moment of the rows of `count` updates."""

    squares: Tensor  # its diagonal, or only its trace if the channels are not to be equalized
    roots: Tensor  # rows R with RᵀR near the moment, which are orthogonal once equalized
    count: int


class Spectrum(NamedTuple):
    """The moment of the rows times `scales`, which equalize the channels and keep the `trace`.

    `shares` of the trace lie along the `vectors`, and the last share along any other direction.
    """

    scales: Tensor
    vectors: Tensor
    shares: Tensor
    trace: float


def learned(old: Factor | None, rows: Tensor) -> Factor:
    """Return the factor after one step's rows. A new one equalizes the channels."""
    if old is None:
        old = Factor(rows.new_zeros(rows.shape[1]), rows.new_zeros(RANK, rows.shape[1]), 0)
    count = old.count + 1 if old.squares.any() else 1
    weight, sample = 1 / min(count, _MEMORY), thinned(rows, _MOST_ROWS)
    squares = old.squares.lerp(rows.square().mean(0).sum_to_size(old.squares.shape), weight)
    stacked = torch.cat([old.roots * (1 - weight) ** 0.5, sample * (weight / len(sample)) ** 0.5])
    scaled = stacked * _scales(squares)
    return Factor(squares, linalg.eigh(scaled @ scaled.T)[1][:, -RANK:].T @ stacked, count)


def spectrum(factor: Factor) -> Spectrum:
    """Decompose the factor. The trace is zero if all rows have been zero."""
    scales, trace = _scales(factor.squares), float(factor.squares.sum())
    roots = factor.roots * scales
    values, size = roots.square().sum(1), roots.shape[1]
    seen = values > NEGLIGIBLE * trace
    vectors, shares = roots[seen] / values[seen].sqrt().unsqueeze(1), values[seen] / trace
    floor = (1 - shares.sum(0, keepdim=True)).clamp(min=0) / max(size - len(shares), 1)
    return Spectrum(scales.expand(size), vectors, torch.cat([shares, floor]), trace)


def matrix(factor: Factor, size: float = 1.0) -> LowRank:
    """Return the moment that the factor stands for, times `size`."""
    scales, vectors, shares, trace = spectrum(factor)
    values, floor = size * trace * shares[:-1], size * trace * shares[-1]
    return LowRank(floor / scales.square(), vectors / scales, values - floor)


def thinned(rows: Tensor, most: int) -> Tensor:
    """Return an evenly spaced sample of at most `most` rows."""
    return rows[:: (len(rows) - 1) // most + 1]


def _scales(squares: Tensor) -> Tensor:
    if len(squares) == 1 or not squares.any():
        return torch.ones_like(squares)
    relative = squares / squares.mean()
    inverses = 1 / (relative + _OF_MEDIAN * relative.median() + _OF_MEAN)
    return (inverses / (inverses * relative).mean()).sqrt()
