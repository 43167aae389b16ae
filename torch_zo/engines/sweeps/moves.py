"""Turns a sweep's Newton direction into an update that respects the constraints."""

import torch
from torch import Tensor

from ...curvature import Metric
from ...measure.step import Step
from ...tuning.line_search import line_search

# Guard: a constraint that moves the target by less than this share only rounded it.
_UNMOVED = 1e-9
# Chosen: a move may carry an element across the whole span, from one sign to the other.
_LONGEST_MOVE = 2
# Chosen: a move that raises the loss is tried this often, each time a quarter as long.
_TRIALS, _BACKING_OFF = 4, 4


def candidates(
    step: Step, metric: Metric, whitened: Tensor, gradient: Tensor, whole: bool, span: float
) -> list[Tensor]:
    """The Newton move, and plain steepest descent too if a constraint cuts that move short.

    A projected Newton move need not descend, and a projected gradient always does.
    """
    space = step.dense
    if whole and any(space.bounds):
        whitened = _along_bounds(step, metric, whitened, gradient)
    found = [-metric.colour(whitened)]
    target = space.origin + found[0]
    blocked = space.constrained and not torch.allclose(space.confine(target), target, _UNMOVED, 0)
    if blocked and gradient.any() and (space.project is not None or not whole):
        inverse = gradient.square().sum() / metric.solve(gradient).dot(gradient)
        found.append(-gradient / inverse)
    multipliers = space.spread(step.rates(1.0))
    limit = _LONGEST_MOVE * span
    return [multipliers * move * (limit / max(float(move.abs().max()), limit)) for move in found]


def _along_bounds(step: Step, metric: Metric, whitened: Tensor, gradient: Tensor) -> Tensor:
    """Hold still the elements that the gradient presses against a bound."""
    origin, (low, high) = step.dense.origin, step.dense.box()
    held = ((origin <= low) & (gradient > 0)) | ((origin >= high) & (gradient < 0))
    if not held.any():
        return whitened
    normals = torch.linalg.qr(metric.whiten(torch.diag(torch.ones_like(origin))[held]).T).Q
    return whitened - normals @ (whitened @ normals)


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
