"""From probes to slopes, and from slopes to a gradient."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..step import Sizes, Step
from .penalties import estimated_share
from .stencils import Stencil


class Slopes(NamedTuple):
    """The gradient estimate Σ weights[j] · directions[j] / width."""

    directions: Any
    weights: list[float]
    widths: list[float]
    square: float  # the mean squared slope, which estimates ‖g‖²

    def gradient(self, step: Step) -> Tensor:
        """Return the estimate as a flat vector."""
        weights = self.directions.new_tensor(self.weights)
        return weights @ self.directions / step.dense.spread(self.widths)


def measure_slopes(step: Step, sizes: Sizes, stencil: Stencil, count: int) -> Slopes:
    """Difference the loss along `count` directions. A penalty's gradient joins them."""
    size, widths = sizes
    directions = step.space.draw(step.directions, count)
    probes = step.space.widen(directions, widths) if len(widths) > 1 else directions
    slopes = step.probe.differences(probes, size, stencil)
    if (known := step.probe.known_gradient()) is not None:
        return _with_penalty(step, directions, slopes, widths, known)
    share, weights, square = 1 / (count * step.directions.variance), [], 0.0
    for slope in slopes:
        weights.append(share * slope)
        square += share * slope * slope
    return Slopes(directions, weights, widths, square)


def _with_penalty(
    step: Step, rows: Tensor, slopes: list[float], widths: list[float], known: Tensor
) -> Slopes:
    space, share = step.dense, 1 / (len(rows) * step.directions.variance)
    known = known * space.spread(widths)
    own, theirs = rows.new_tensor(slopes), rows @ known
    beta = estimated_share(step, own, theirs)
    # Correlated directions measure C times the closure's gradient, so the penalty's gets C too.
    rows = torch.cat([rows, step.directions.correlated(known, space.shapes).unsqueeze(0)])
    weights = [*(share * (own + beta * theirs)).tolist(), 1 - beta]
    return Slopes(rows, weights, widths, share * float((own + theirs).square().sum()))
