"""Ranks points by the loss plus a penalty on their distances from the constraints.

Nocedal and Wright, "Numerical Optimization", section 18.3.
"""

import torch
from torch import Tensor

from .state import Ball

# Chosen: the penalty exceeds the least that makes a step a descent by this factor.
_MARGIN = 2.0
# Chosen: it is at least this share of the slope of the loss, while no multiplier is known.
_LEAST = 0.1
# Guard: a constraint whose gradient vanishes must not get an infinite weight.
_FLATTEST = 1e-8


def loss(ball: Ball, values: Tensor) -> Tensor:
    """Return the loss of each row of values."""
    return values[..., : ball.terms].square().sum(-1) if ball.squares else values[..., 0]


def distance(ball: Ball, values: Tensor) -> Tensor:
    """Return the sum of a row's weighted violations."""
    limits = values[..., ball.terms :]
    return torch.where(ball.is_equality(), limits.abs(), limits.clamp(min=0)) @ ball.weights


def of(ball: Ball, values: Tensor) -> Tensor:
    """Return each row's merit; infinity where it has no values."""
    merits = loss(ball, values) + ball.penalty * distance(ball, values)
    return merits.nan_to_num(torch.inf, torch.inf)


def reweigh(ball: Ball, gradients: Tensor) -> None:
    """Divide each constraint by its slope, to within a factor 2, so that the merit settles."""
    slopes = gradients[:, ball.terms :].norm(dim=0) / ball.radius
    slopes = slopes.maximum(_FLATTEST * ball.value[ball.terms :].abs())
    wanted = torch.where(slopes > 0, 1 / slopes, ball.weights)
    if ball.penalty:  # A slope may vanish for a moment, so a weight at most doubles.
        wanted = ball.weights.clamp(wanted / 2, 2 * wanted).minimum(2 * ball.weights)
    ball.weights = wanted


def set_penalty(ball: Ball, rise: float, gain: float, slope: float) -> None:
    """Set the penalty, given a step's predicted `rise` in loss and `gain` in feasibility.

    Where multipliers are known, it exceeds those. As in Powell's rule, it falls only halfway.
    """
    if ball.multipliers.any():
        needed = float((ball.multipliers.abs() / ball.weights).max())
    else:
        needed = rise / gain if gain > _FLATTEST * ball.radius else 0.0
        if distance(ball, ball.value) > ball.radius:  # Feasibility alone guides the steps.
            needed = max(needed, ball.penalty / _MARGIN)
    needed = max(_MARGIN * needed, _LEAST * slope) or ball.penalty or 1.0
    ball.penalty = max(needed, (ball.penalty + needed) / 2)
