"""When to leave a basin, and where a population starts its search for another."""

from bisect import bisect_left

import torch
from torch import Tensor

from ..directions import noise
from ..engines.cmaes.strategy import CMAES, default_population
from ..tuning.units import hints, pooled
from .state import State

# Chosen: a population decomposes its covariance for every generation.
LARGEST = 1024
# Chosen: a run has found its basin's floor after this many queries for each element without change.
_PATIENCE = 18
# Chosen: after this share of the budget a run is left, unless its last third gained less than this
# share of what its second did, so that it will soon converge.
_LONGEST_RUN, _CONVERGING = 0.4, 0.2
# Chosen: the optimizer gets this many queries for each element at the end, or this share if less.
_POLISH, _POLISH_SHARE = 30, 0.1
# Chosen: its standard deviation, as a share of the range or of twice the size.
_SPREAD = 0.35
# Chosen: it has found its basin once it has shrunk to this share of that.
_SETTLED = 0.01


def has_converged(state: State) -> bool:
    """Whether the optimizer has found its basin's floor."""
    return state.queries - state.settled_at >= _PATIENCE * (state.x.numel() + 2)


def run_is_over(state: State, history: list[tuple[int, float]], budget: int) -> bool:
    """Whether the optimizer should make way, with enough of the budget left to be worth it."""
    length = state.queries - state.begun_at
    if budget - state.queries <= 2 * polish(state, budget):
        return False
    if has_converged(state) or length < _LONGEST_RUN * budget:
        return has_converged(state)
    thirds = (bisect_left(history, (state.begun_at + k * length / 3,)) for k in (1, 2))
    first, second, last = (history[min(at, len(history) - 1)][1] for at in (*thirds, -1))
    return state.noisy or not abs(last - second) < _CONVERGING * abs(second - first)


def is_finished(state: State, evolution: CMAES) -> bool:
    """Where the optimizer could only creep, the population goes all the way."""
    return evolution.finished(
        _SETTLED if state.converged else torch.finfo(state.x.dtype).eps ** 0.75
    )


def polish(state: State, budget: int) -> int:
    """The queries that a population must leave."""
    return int(min(_POLISH * (state.x.numel() + 1), _POLISH_SHARE * budget))


def hosted(points: Tensor) -> Tensor:
    """Populations are float64, which not every device has, so they live on the CPU."""
    return points.cpu().double()


def population(state: State, start: Tensor, box: tuple[Tensor, Tensor], seed: int) -> CMAES:
    """Anywhere between bounds; without them, around the start, as widely as points have varied.

    After a run that only crept, it starts where that left off. Each restart doubles its count.
    """
    start, best, low, high = (hosted(each).flatten() for each in (start, state.best, *box))
    sizes = pooled(hints(torch.stack([start, best, best - start]).abs().amax(0), low, high))
    key = noise.fold(noise.fold(seed, 1), state.restarts)
    shares = start.new_tensor([noise.uniform(noise.fold(key, -2 - i)) for i in range(len(start))])
    bounded = (high - low).isfinite()
    mean = torch.where(bounded, low + (high - low) * (shares / 2 + 1 / 4), (start + best) / 2)
    mean = mean if state.converged else hosted(state.x).flatten()
    count = 2 ** (state.restarts + state.converged) * default_population(len(start))
    return CMAES.around(mean, _SPREAD * torch.where(bounded, high - low, 2 * sizes), count, key)
