"""Finds bounds that nobody gave: how far an element can go before the loss is undefined."""

import math

import torch
from torch import Tensor

from .samples import Sampler, move_to_best
from .state import Model

# Chosen: a wall is placed to 1/256 of the move that met it. Each new opening looks again.
_BISECTIONS = 8


def build(sampler: Sampler, model: Model, target: Tensor) -> bool:
    """`target` has no loss. Bound each element that cannot go there alone; False if all can."""
    centre, moves = model.centre, torch.diag(target - model.centre)
    moves, width = moves[moves.any(1)], 1.0
    if not len(moves):
        return False
    blocked = _undefined(sampler, model, centre + moves)
    moves, good = moves[blocked], torch.zeros_like(moves[blocked, :1])
    if not len(moves):
        return False
    for _ in range(_BISECTIONS):
        width /= 2
        good[~_undefined(sampler, model, centre + (good + width) * moves)] += width
    sides, walls = moves.sum(0), centre + (good * moves).sum(0)
    model.high = torch.where(sides > 0, walls.maximum(model.centre), model.high)
    model.low = torch.where(sides < 0, walls.minimum(model.centre), model.low)
    return True


def _undefined(sampler: Sampler, model: Model, points: Tensor) -> Tensor:
    points, losses = sampler.measure(model, points)
    move_to_best(model, points, losses, 2 * model.noise.at(model.loss))
    return points.new_tensor(losses) == math.inf
