"""Finds hidden constraints: bounds on single elements, beyond which the loss is undefined."""

import math

import torch
from torch import Tensor

from .local import LocalSearch, measure
from .sampler import Sampler

# Chosen: a constraint is located to 1/256 of the move that crossed it.
_BISECTIONS = 8


def locate(
    sampler: Sampler, search: LocalSearch, target: Tensor, ceiling: float = math.inf
) -> bool:
    """Bisect along each element whose own move toward `target` has no loss below `ceiling`.

    What it finds serves as a bound until the next restart. False if no single element is to blame.
    """

    def undefined(points: Tensor) -> Tensor:
        points, losses = measure(sampler, search, points)
        search.move_to_best(points, losses, 2 * search.noise_at(search.loss))
        return points.new_tensor(losses) >= ceiling

    centre, moves = search.centre, torch.diag(target - search.centre)
    moves, width = moves[moves.any(1)], 1.0
    if not len(moves):
        return False
    blocked = undefined(centre + moves)
    moves, good = moves[blocked], torch.zeros_like(moves[blocked, :1])
    if not len(moves):
        return False
    for _ in range(_BISECTIONS):
        width /= 2
        good[~undefined(centre + (good + width) * moves)] += width
    sides, edges = moves.sum(0), centre + (good * moves).sum(0)
    search.high = torch.where(sides > 0, edges.maximum(search.centre), search.high)
    search.low = torch.where(sides < 0, edges.minimum(search.centre), search.low)
    return True
