"""Turns a sweep's Newton direction into an update that respects the constraints."""

import torch
from torch import Tensor

from ...curvature import Metric
from ...curvature.region import Box, in_ball_and_box
from ...measure.step import Step
from ...tuning.line_search import line_search
from .state import WHOLE_SWEEP, Sweep

# Guard: a constraint that moves the target by less than this share only rounded it.
_UNMOVED = 1e-9
# Chosen: a move may carry an element across the whole span, from one sign to the other.
_LONGEST_MOVE = 2
# Chosen: a move that raises the loss is tried this often, each time a quarter as long.
_TRIALS, _BACKING_OFF = 4, 4


def candidates(
    step: Step, metric: Metric, whitened: Tensor, gradient: Tensor, whole: bool, sweep: Sweep
) -> tuple[list[Tensor], float]:
    """The Newton move within the bounds, and its whitened length.

    Where a constraint cuts it short, steepest descent comes too: a projected Newton move need not
    descend, and a projected gradient always does.
    """
    space, length = step.dense, float(whitened.norm())
    found = [-metric.colour(whitened)]
    target = space.origin + found[0]
    if space.constrained and not torch.allclose(space.confine(target), target, _UNMOVED, 0):
        if space.project is None and whole and space.size <= WHOLE_SWEEP:
            found = [_within_bounds(step, metric, whitened)]
        elif gradient.any():
            inverse = gradient.square().sum() / metric.solve(gradient).dot(gradient)
            found.append(-gradient / inverse)
        if space.project is None:
            found = [space.confine(space.origin + move) - space.origin for move in found]
            length = max(0.0, *(-float(gradient @ move) for move in found)) ** 0.5
    multipliers = space.spread(step.rates(1.0))
    limit = _LONGEST_MOVE * sweep.span
    shares = [limit / max(float(move.abs().max()), limit) for move in found]
    found = [multipliers * move * share for move, share in zip(found, shares)]
    if sweep.ceiling < torch.inf:
        found = [move[None].renorm(2, 0, sweep.ceiling)[0] for move in found]
    return found, length


def _within_bounds(step: Step, metric: Metric, whitened: Tensor) -> Tensor:
    """The move to the lowest point of the estimated quadratic, inside the bounds."""
    origin, (low, high) = step.dense.origin, step.dense.box()
    identity = torch.diag(torch.ones_like(origin))
    box = Box(metric.colour(identity).T, (low - origin).clamp(max=0), (high - origin).clamp(min=0))
    return metric.colour(in_ball_and_box(whitened, identity, torch.inf, box))


def search(
    step: Step, moves: list[Tensor], gradient: Tensor, loss: float, first: float, tolerance: float
) -> tuple[float, float]:
    """Plan the best point of a line search along each move. Returns its length and loss."""
    space, best = step.dense, (0.0, loss)
    # The search would undo a scheduler's multiplier, so a lowered one also limits the length.
    most = 1.0 if max(step.run.lr) < 1 else torch.inf
    space.plan(space.origin)
    for move in moves:
        slope = float(gradient @ move)
        if slope < 0:

            def loss_at(length: float, move: Tensor = move) -> float:
                return step.probe.point(space.confine(space.origin + min(length, most) * move))

            length, found = line_search(loss_at, loss, slope, first, tolerance)
            if found < best[1]:
                best = min(length, most), found
                space.plan(space.origin + best[0] * move)
    return best


def damped(step: Step, move: Tensor, loss: float, gain: float, slack: float) -> tuple[float, float]:
    """Plan `gain` times the move, or less if that raises the loss by more than `slack`."""
    space = step.dense
    for _ in range(_TRIALS):
        found = step.probe.point(space.plan(space.origin + gain * move))
        if found <= loss + slack:
            return gain, found
        gain /= _BACKING_OFF
    space.plan(space.origin)
    return 0.0, loss
