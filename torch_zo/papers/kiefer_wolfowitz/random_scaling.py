"""Random scaling: equations 20 and 21, with Vₙ = Σ i²(θ̄ᵢ − θ̄ₙ)(θ̄ᵢ − θ̄ₙ)ᵀ / n².

The paper expands the square into three sums, which cancel badly far from the origin. Here the
scatter is kept about its own weighted mean, by West's update.
"""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ...core.perturb.space import Space

# Chosen: up to this size the whole matrix is kept, so any projection can be asked for later.
MATRIX_UP_TO = 128


@dataclass(frozen=True, eq=False)
class Sums:
    """The weighted mean of the estimates so far, and their scatter about it."""

    centre: Tensor
    scatter: Tensor  # a matrix, or only its diagonal


def fresh(space: Space, projections: int) -> Sums:
    """Return empty sums, for the coordinates and for any declared projections."""
    width = space.size + projections
    shape = (width, width) if space.size <= MATRIX_UP_TO else (width,)
    return Sums(space.zeros(width), space.zeros(*shape))


def _total_weight(count: int) -> float:
    return count * (count + 1) * (2 * count + 1) / 6


def extend(sums: Sums, estimate: Tensor, count: int) -> Sums:
    """Add the estimate after `count` steps."""
    share, scatter = count**2 / _total_weight(count), sums.scatter
    gap, weight = estimate - sums.centre, count**2 * (1 - share)
    if scatter.ndim == 2:
        scatter = scatter.addr(gap, gap, alpha=weight)
    else:
        scatter = scatter.addcmul(gap, gap, value=weight)
    return Sums(sums.centre.add(gap, alpha=share), scatter)


def scale(sums: Sums, estimate: Tensor, count: int) -> Tensor:
    """Return Vₙ, or its diagonal if only that was kept."""
    gap = estimate - sums.centre
    offset = gap.outer(gap) if sums.scatter.ndim == 2 else gap.square()
    return (sums.scatter + _total_weight(count) * offset) / count**2


@cache
def critical_value(level: float) -> float:
    """Return the t with P(|W₁| ≤ t · √∫B²) = level, for a Brownian motion W and its bridge B.

    Craig's form of the normal tail and E exp(−λ²∫B²/2) = √(λ/sinh λ) give
    P(|T| > t) = (2/π) ∫₀^{π/2} √(λ/sinh λ) dφ, with λ = t/sin φ.
    """
    sines = ((torch.arange(8192, dtype=torch.float64) + 0.5) * (math.pi / 16384)).sin()
    low, high = 0.0, 200.0
    for _ in range(50):
        t = (low + high) / 2
        tail = (t / sines / torch.sinh(t / sines)).sqrt().mean()
        low, high = (t, high) if tail > 1 - level else (low, t)
    return (low + high) / 2
