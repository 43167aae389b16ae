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
    """For each row."""
    return values[..., : ball.terms].square().sum(-1) if ball.squares else values[..., 0]


def distance(ball: Ball, values: Tensor) -> Tensor:
    """The sum of a row's weighted violations."""
    limits = values[..., ball.terms :]
    return torch.where(ball.is_equality(), limits.abs(), limits.clamp(min=0)) @ ball.weights


def of(ball: Ball, values: Tensor) -> Tensor:
    """Each row's merit; infinity where it has no values."""
    merits = loss(ball, values) + ball.penalty * distance(ball, values)
    return merits.nan_to_num(torch.inf, torch.inf)


def reweigh(ball: Ball, gradients: Tensor) -> None:
    """Divide each constraint by its slope. A weight at most doubles, so the merit stays steady."""
    slopes = gradients[:, ball.terms :].norm(dim=0) / ball.radius
    slopes = slopes.maximum(_FLATTEST * ball.value[ball.terms :].abs())
    weights = torch.where(slopes > 0, 1 / slopes, ball.weights)
    ball.weights = weights.minimum(2 * ball.weights) if ball.penalty else weights


def set_penalty(ball: Ball, rise: float, gain: float, slope: float) -> None:
    """For a step predicted to raise the loss by `rise`, and to lower the distance by `gain`.

    It must also exceed the multipliers. As in Powell's rule, it falls only halfway to what is needed.
    """
    if ball.multipliers.any():
        needed = float((ball.multipliers.abs() / ball.weights).max())
    else:
        needed = rise / gain if gain > _FLATTEST * ball.radius else 0.0
    needed = max(_MARGIN * needed, _LEAST * slope) or ball.penalty or 1.0
    ball.penalty = max(needed, (ball.penalty + needed) / 2)
