"""When to leave a basin, and where a population starts its search for another."""

import math

import torch
from torch import Tensor

from ..directions import noise
from ..tuning.units import hints
from .evolution import Evolution
from .state import State

# Chosen: a population decomposes its covariance for every generation.
LARGEST = 1024
# Chosen: a run has found its basin's floor after this many queries for each element without change.
_PATIENCE = 8
# Chosen: a run that still creeps on is left after this share of the budget.
_LONGEST_RUN = 0.2
# Chosen: the optimizer gets this many queries for each element at the end, or this share if less.
_POLISH, _POLISH_SHARE = 30, 0.1
# Chosen: the first population, as a multiple of the usual 4 + 3 ln d. Each restart doubles it.
_FIRST_POPULATION = 2
# Chosen: its standard deviation, as a share of the range or of twice the size.
_SPREAD = 0.25
# Chosen: elements whose sizes differ by less than this factor share a scale.
_ALIKE = 30


def run_is_over(state: State, budget: int) -> bool:
    """Whether the optimizer should make way, with enough of the budget left to be worth it."""
    idle = state.queries - state.settled_at >= _PATIENCE * (state.x.numel() + 2)
    tired = state.queries - state.begun_at >= _LONGEST_RUN * budget
    return (idle or tired) and budget - state.queries > 2 * polish(state, budget)


def polish(state: State, budget: int) -> int:
    """The queries that a population must leave."""
    return int(min(_POLISH * (state.x.numel() + 1), _POLISH_SHARE * budget))


def population(state: State, start: Tensor, box: tuple[Tensor, Tensor], seed: int) -> Evolution:
    """Anywhere between bounds; without them, around the start, as widely as points have varied."""
    start, best, low, high = (each.flatten().double() for each in (start, state.best, *box))
    sizes = hints(torch.stack([start, best, best - start]).abs().amax(0), low, high)
    sizes = sizes.where(sizes < _ALIKE * sizes[:, None], 0.0).amax(1)
    key = noise.fold(noise.fold(seed, 1), state.restarts)
    shares = start.new_tensor([noise.uniform(noise.fold(key, -2 - i)) for i in range(len(start))])
    bounded = (high - low).isfinite()
    mean = torch.where(bounded, low + (high - low) * (shares / 2 + 1 / 4), (start + best) / 2)
    count = _FIRST_POPULATION * 2**state.restarts * (4 + 3 * math.log(len(start)))
    return Evolution.around(
        mean, _SPREAD * torch.where(bounded, high - low, 2 * sizes), int(count), key
    )
