"""Finite differences along a line, as weights on F(θ + offset · c · v)."""

from collections.abc import Sequence
from math import comb

Stencil = dict[int, float]

# Divide by c for the slope. Zhu's gradient forms 11a, 11b and 11c.
SLOPES: dict[str, Stencil] = {
    "single": {1: 1.0},
    "forward": {0: -1.0, 1: 1.0},
    "central": {1: 0.5, -1: -0.5},
}
# Divide by c² for the curvature. Zhu's Hessian forms 12a to 12d; 5a to 5d in HARP.
CURVATURES: dict[str, Stencil] = {
    "single": {1: 2.0},
    "forward": {0: -2.0, 1: 2.0},
    "mirrored": {1: 1.0, -1: 1.0},
    "central": {0: -2.0, 1: 1.0, -1: 1.0},
}


def forward_slope(order: int) -> Stencil:
    """Return the one-sided first derivative with bias O(c^order): Pachal et al., equation 7."""
    weights = {k: (-1) ** (k + 1) * comb(order, k) / k for k in range(1, order + 1)}
    return {0: -sum(1 / k for k in range(1, order + 1)), **weights}


def compose(first: Stencil, second: Stencil) -> Stencil:
    """Return the stencil of one difference applied to the other."""
    weights: Stencil = {}
    for i, a in first.items():
        for j, b in second.items():
            weights[i + j] = weights.get(i + j, 0.0) + a * b
    return weights


def offsets(*stencils: Stencil) -> list[int]:
    """List every offset that the stencils use, once."""
    return list(dict.fromkeys(offset for stencil in stencils for offset in stencil))


def apply(stencil: Stencil, lines: Sequence[dict[float, float]], divisor: float) -> list[float]:
    """Return the difference on each line of measured losses."""
    return [sum([line[k] * weight for k, weight in stencil.items()]) / divisor for line in lines]
