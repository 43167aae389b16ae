"""The step: the lowest point of the models within the ball, the bounds and the constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.curvature import linalg
from ..subproblems.ball import in_ball
from ..subproblems.elastic import WEIGHT, in_ball_elastic
from .models import Models
from .state import Ball

# Chosen: a second-order correction is kept if it changes the step by less than this share.
_CORRECTION = 0.5
# Guard: a second-order term below this share of the first-order one is rounding error.
_STRAIGHT = 1e-9
# Guard: without this, rounding error would send steps along directions that change no residual.
_RIDGE = 1e-13
# Guard: the least scale of a quadratic.
_TINY = 1e-300


class Proposal(NamedTuple):
    """A step, and what the models predict of it."""

    move: Tensor
    rise: float  # the predicted change of the loss
    value: Tensor  # the predicted value of each component
    slope: float  # the length of the loss's gradient at the centre, in u
    multipliers: Tensor  # zero if the constraints cannot be met within the ball


def propose(ball: Ball, models: Models, low: Tensor, high: Tensor) -> Proposal:
    """Find the step, within the limits `low` and `high` on the change of the point.

    The step is found twice, the second time with the second-order terms along the first.
    That follows curved constraints, and the curved valleys of residuals.
    """
    terms, jacobian = ball.terms, models.gradients[:, : ball.terms]
    hessian = _convex(models.hessian) if len(ball.weights) else models.hessian
    if ball.squares:
        hessian = hessian + 2 * jacobian @ jacobian.T
        hessian.diagonal().add_(_RIDGE * hessian.trace())

    def solve(value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gradient = 2 * jacobian @ value[:terms] if ball.squares else jacobian[:, 0]
        rows = models.gradients[:, terms:].T
        return gradient, *_lowest(ball, gradient, hessian, rows, value[terms:], low, high)

    gradient, move, multipliers = solve(models.value)
    curving, corrected = models.curving(ball, move), move
    curved = curving.abs() > _STRAIGHT * models.gradients.norm(dim=0) * move.norm()
    if curved[not ball.squares :].any():
        corrected = solve(models.value + curving)[1]
    if (corrected - move).norm() < _CORRECTION * move.norm():
        move = corrected
        change = move @ models.gradients + curving
    else:
        change = move @ models.gradients
        if not ball.squares:
            change[0] += curving[0]
    rise = change[:terms] @ (2 * models.value + change)[:terms] if ball.squares else change[0]
    return Proposal(move, float(rise), models.value + change, float(gradient.norm()), multipliers)


def _convex(hessian: Tensor) -> Tensor:
    values, vectors = linalg.eigh(hessian)
    return vectors * values.clamp(min=0) @ vectors.T


def _lowest(
    ball: Ball,
    gradient: Tensor,
    hessian: Tensor,
    rows: Tensor,
    values: Tensor,
    low: Tensor,
    high: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the step and the multipliers.

    Those are zero if the constraints cannot be met in the ball.
    """
    count, scale = len(rows), float(gradient.norm() + hessian.norm()) + _TINY
    if not count:
        move = in_ball(gradient, hessian, 1.0)
        if torch.equal(offset := ball.offsets(move), offset.clamp(low, high)):
            return move, values
    units = torch.cat([ball.radius / ball.weights, ball.extents(), ball.extents()])
    rows = torch.cat([rows, ball.radius * ball.shape, -ball.radius * ball.shape]) / units[:, None]
    reach = rows.norm(dim=1)
    values = (torch.cat([values, -high, low]) / units).clamp(-2 * reach, 2 * reach)
    indices = torch.arange(len(rows), device=rows.device)
    equal, firm = indices < ball.equalities, indices >= count
    near = equal | (values > -reach)
    move, found = in_ball_elastic(
        gradient / scale, hessian / scale, rows[near], values[near], equal[near], firm[near]
    )
    multipliers = torch.zeros_like(values).masked_scatter(near, found)[:count]
    conflicting = bool((multipliers.abs() > WEIGHT / 2).any())
    return move, multipliers * (not conflicting) * scale / units[:count]
