"""From probes to slopes, and from slopes to a gradient."""

from typing import Any, NamedTuple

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
    """Difference the loss along `count` directions."""
    size, widths = sizes
    directions = step.space.draw(step.directions, count)
    probes = step.space.widen(directions, widths) if len(widths) > 1 else directions
    slopes = step.probe.differences(probes, size, stencil)
    share, weights, square = 1 / (count * step.directions.variance), [], 0.0
    for slope in slopes:
        weights.append(share * slope)
        square += share * slope * slope
    return Slopes(directions, weights, widths, square)
