"""From probes to slopes, and from slopes to a gradient."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .stencils import Stencil
from .step import Sizes, Step


class Slopes(NamedTuple):
    """The gradient estimate Σ weights[j] · directions[j] / width."""

    directions: Any
    weights: list[float]
    widths: list[float]
    square: float  # the mean squared slope, which estimates ‖g‖²

    def gradient(self, step: Step) -> Tensor:
        """The estimate as a flat vector."""
        weights = self.directions.new_tensor(self.weights)
        return weights @ self.directions / step.dense.spread(self.widths)


def measure_slopes(step: Step, sizes: Sizes, stencil: Stencil, count: int) -> Slopes:
    """Difference the loss along `count` directions. A penalty's gradient joins them, exact."""
    size, widths = sizes
    directions = step.space.draw(step.directions, count)
    probes = step.space.widen(directions, widths) if len(widths) > 1 else directions
    slopes = step.probe.differences(probes, size, stencil)
    share, weights, square = 1 / (count * step.directions.variance), [], 0.0
    for slope in slopes:
        weights.append(share * slope)
        square += share * slope * slope
    measured = Slopes(directions, weights, widths, square)
    known = step.probe.known_gradient()
    return measured if known is None else _joined(step, measured, known)


def _joined(step: Step, slopes: Slopes, known: Tensor) -> Slopes:
    space, rows = step.dense, slopes.directions
    widths, weights = space.spread(slopes.widths), rows.new_tensor(slopes.weights)
    # Correlated directions measure C times the closure's gradient, so the penalty's gets C too.
    row = step.directions.correlated(known * widths, space.shapes)
    square = slopes.square + float((2 * weights @ rows + row) @ (known * widths))
    joined = torch.cat([rows, row.unsqueeze(0)])
    return Slopes(joined, [*slopes.weights, 1.0], slopes.widths, abs(square))
