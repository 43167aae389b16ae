"""The Kronecker factors: a diagonal, the leading eigenvectors of what it leaves, and a floor."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.curvature.lowrank import LowRank
from . import sketch
from .guided.state import Factor

# Chosen: eigenvectors to keep. On distilgpt2 128 did no better.
_RANK = 32
# Chosen: updates that a factor averages, so that it can follow the other layers.
_MEMORY = 30
# Chosen: items of a step to decompose with the old factor; the cost grows with their cube.
_MOST_ITEMS = 64
# Chosen: a channel's mean square counts as at least a tenth of the median's, and a thousandth of
# the mean's. A channel that has been quiet so far would otherwise get a huge step.
_OF_MEDIAN, _OF_MEAN = 0.1, 1e-3


class Spectrum(NamedTuple):
    """Of the rows times `scales`, which even out the channels and keep the `trace`.

    `shares` of the trace lie along the `vectors`, and the last one along any other direction.
    """

    scales: Tensor
    vectors: Tensor
    shares: Tensor
    trace: float


def learned(old: Factor | None, rows: Tensor) -> Factor:
    """After a step's rows."""
    if old is None or not old.squares.any():
        old = Factor(rows.new_zeros(rows.shape[1]), rows.new_zeros(_RANK, rows.shape[1]), 0)
    weight = 1 / min(old.count + 1, _MEMORY)
    squares = old.squares.lerp(rows.square().mean(0), weight)
    roots = sketch.updated(old.roots, sketch.thinned(rows, _MOST_ITEMS), weight, _scales(squares))
    return Factor(squares, roots, old.count + 1)


def spectrum(factor: Factor) -> Spectrum:
    """Its trace is zero if all rows have been."""
    scales, trace = _scales(factor.squares), float(factor.squares.sum())
    vectors, values = sketch.eigenpairs(factor.roots * scales, trace)
    shares = values / trace
    floor = (1 - shares.sum(0, keepdim=True)).clamp(min=0) / max(len(scales) - len(shares), 1)
    return Spectrum(scales, vectors, torch.cat([shares, floor]), trace)


def matrix(factor: Factor, size: float) -> LowRank:
    """The moment that it stands for, times `size`."""
    scales, vectors, shares, trace = spectrum(factor)
    values, floor = size * trace * shares[:-1], size * trace * shares[-1]
    return LowRank(floor / scales.square(), vectors / scales, values - floor)


def _scales(squares: Tensor) -> Tensor:
    if not squares.any():
        return torch.ones_like(squares)
    relative = squares / squares.mean()
    inverses = 1 / (relative + _OF_MEDIAN * relative.median() + _OF_MEAN)
    return (inverses / (inverses * relative).mean()).sqrt()
