"""Finds hidden constraints: bounds on single elements, beyond which the loss is not finite."""

import math

import torch
from torch import Tensor

from ..sampler import Sampler
from .samples import measure
from .state import Region

# Chosen: a constraint is located to 1/256 of the move that crossed it.
_BISECTIONS = 8


def locate(sampler: Sampler, region: Region, target: Tensor) -> bool:
    """`target` has no finite loss. Bisect along each element whose move alone has none either.

    What it finds serves as a bound until the next restart. False if no single element is to blame.
    """
    centre, moves = region.centre, torch.diag(target - region.centre)
    moves, width = moves[moves.any(1)], 1.0
    if not len(moves):
        return False
    blocked = _undefined(sampler, region, centre + moves)
    moves, good = moves[blocked], torch.zeros_like(moves[blocked, :1])
    if not len(moves):
        return False
    for _ in range(_BISECTIONS):
        width /= 2
        good[~_undefined(sampler, region, centre + (good + width) * moves)] += width
    sides, edges = moves.sum(0), centre + (good * moves).sum(0)
    region.high = torch.where(sides > 0, edges.maximum(region.centre), region.high)
    region.low = torch.where(sides < 0, edges.minimum(region.centre), region.low)
    return True


def _undefined(sampler: Sampler, region: Region, points: Tensor) -> Tensor:
    points, losses = measure(sampler, region, points)
    region.move_to_best(points, losses, 2 * region.noise_at(region.loss))
    return points.new_tensor(losses) == math.inf
