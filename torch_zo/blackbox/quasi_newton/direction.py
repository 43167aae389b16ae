"""The Newton direction, within the bounds or the projection."""

import torch
from torch import Tensor

from ...core.curvature import Metric
from ...core.step import Step
from ..subproblems.ball import Box, in_ball_and_box
from .state import WHOLE_GRADIENT, Cycle

# Guard: a constraint that moves the target by less than this share only rounded it.
_UNMOVED = 1e-9


def candidates(
    step: Step, metric: Metric, whitened: Tensor, gradient: Tensor, whole: bool, cycle: Cycle
) -> tuple[list[Tensor], float]:
    """Return the Newton move within the bounds, and its whitened length.

    Where a constraint cuts it short, steepest descent comes too: a projected Newton move need not
    descend, and a projected gradient always does.
    """
    space, length = step.dense, float(whitened.norm())
    found = [-metric.colour(whitened)]
    target = space.origin + found[0]
    if space.constrained and not torch.allclose(space.confine(target), target, _UNMOVED, 0):
        if space.project is None and whole and space.size <= WHOLE_GRADIENT:
            found = [_within_bounds(step, metric, whitened)]
        elif gradient.any():
            inverse = gradient.square().sum() / metric.solve(gradient).dot(gradient)
            found.append(-gradient / inverse)
        if space.project is None:
            found = [space.confine(space.origin + move) - space.origin for move in found]
            length = max(0.0, *(-float(gradient @ move) for move in found)) ** 0.5
    rates = step.rates(1.0)
    # The largest multiplier scales the step's length, and here the groups only differ from it.
    found = [space.spread([rate / (max(rates) or 1.0) for rate in rates]) * move for move in found]
    if cycle.ceiling < torch.inf:
        found = [move[None].renorm(2, 0, cycle.ceiling)[0] for move in found]
    return found, length


def _within_bounds(step: Step, metric: Metric, whitened: Tensor) -> Tensor:
    """Return the move to the lowest point of the estimated quadratic, inside the bounds."""
    origin, (low, high) = step.dense.origin, step.dense.box()
    identity = torch.diag(torch.ones_like(origin))
    box = Box(metric.colour(identity).T, (low - origin).clamp(max=0), (high - origin).clamp(min=0))
    return metric.colour(in_ball_and_box(whitened, identity, torch.inf, box))
