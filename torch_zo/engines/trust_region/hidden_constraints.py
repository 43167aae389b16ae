"""Finds bounds that nobody gave: how far an element can go before the loss is undefined."""

import math

import torch
from torch import Tensor

from .samples import Sampler, move_to_best
from .state import TrustRegionState

# Chosen: a wall is placed to 1/256 of the move that met it. Each new initial_design looks again.
_BISECTIONS = 8


def build(sampler: Sampler, state: TrustRegionState, target: Tensor) -> bool:
    """`target` has no loss. Bound each element that cannot go there alone; False if all can."""
    centre, moves = state.centre, torch.diag(target - state.centre)
    moves, width = moves[moves.any(1)], 1.0
    if not len(moves):
        return False
    blocked = _undefined(sampler, state, centre + moves)
    moves, good = moves[blocked], torch.zeros_like(moves[blocked, :1])
    if not len(moves):
        return False
    for _ in range(_BISECTIONS):
        width /= 2
        good[~_undefined(sampler, state, centre + (good + width) * moves)] += width
    sides, hidden_constraints = moves.sum(0), centre + (good * moves).sum(0)
    state.high = torch.where(sides > 0, hidden_constraints.maximum(state.centre), state.high)
    state.low = torch.where(sides < 0, hidden_constraints.minimum(state.centre), state.low)
    return True


def _undefined(sampler: Sampler, state: TrustRegionState, points: Tensor) -> Tensor:
    points, losses = sampler.measure(state, points)
    move_to_best(state, points, losses, 2 * state.noise.at(state.loss))
    return points.new_tensor(losses) == math.inf
