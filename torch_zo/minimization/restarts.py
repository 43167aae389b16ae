"""When to leave a local minimum, and where CMA-ES starts its search for a lower one.

Each restart doubles its population, as in IPOP-CMA-ES.
"""

from bisect import bisect_left

import torch
from torch import Tensor

from ..blackbox.cmaes.parameters import default_population
from ..blackbox.cmaes.strategy import CMAES, CONVERGED_POWER
from ..core.calibration.units import evened, likely_scales, telling_bounds
from ..directions import noise
from .state import State

# Chosen: the most elements, since CMA-ES decomposes its covariance in every generation.
LARGEST = 1024
# Chosen: a run has converged after this many queries for each element without a change of loss.
_PATIENCE = 18
# Chosen: after this share of the budget a run is left, unless its last third gained less than this
# share of what its second did, so that it will soon converge.
_LONGEST_RUN, _CONVERGING = 0.4, 0.2
# Chosen: the optimizer gets this many queries for each element at the end, or this share if less.
_POLISH, _POLISH_SHARE = 30, 0.1
# Chosen: the first standard deviation of CMA-ES, as a share of the range or of twice the size.
_SPREAD = 0.35
# Chosen: CMA-ES has located a basin once that has shrunk to this share.
_SETTLED = 0.01


def has_converged(state: State) -> bool:
    """True if the optimizer has reached a local minimum."""
    return state.queries - state.settled_at >= _PATIENCE * (state.x.numel() + 2)


def run_is_over(
    state: State, history: list[tuple[int, float]], budget: int, algorithm: str | None
) -> bool:
    """True if the optimizer should make way, with enough of the budget left to be worth it."""
    length = state.queries - state.begun_at
    if budget - state.queries <= 2 * polish(state, budget):
        return False
    # A slow local search calls in CMA-ES by itself, unless there is noise.
    helped = algorithm in ("trust_region", "bfgs", "cmaes") and not state.noisy
    if has_converged(state) or helped or length < _LONGEST_RUN * budget:
        return has_converged(state)
    thirds = (bisect_left(history, (state.begun_at + k * length / 3,)) for k in (1, 2))
    first, second, last = (history[min(at, len(history) - 1)][1] for at in (*thirds, -1))
    return state.noisy or not abs(last - second) < _CONVERGING * abs(second - first)


def is_finished(state: State, strategy: CMAES) -> bool:
    """True if CMA-ES has located a basin.

    If the optimizer was too slow to finish one, CMA-ES must itself have converged.
    """
    return strategy.finished(
        _SETTLED if state.converged else torch.finfo(state.x.dtype).eps ** CONVERGED_POWER
    )


def polish(state: State, budget: int) -> int:
    """Return the queries that CMA-ES must leave for the optimizer."""
    return int(min(_POLISH * (state.x.numel() + 1), _POLISH_SHARE * budget))


def hosted(points: Tensor) -> Tensor:
    """Return the points in float64 on the CPU, since not every device has that dtype."""
    return points.cpu().double()


def distribution(
    state: State, start: Tensor, box: tuple[Tensor, Tensor], seed: int, width: int
) -> CMAES:
    """Return the first distribution of a restart.

    It lies anywhere between the bounds. Without bounds it lies around the start, as widely as
    points have varied.

    After a run that was too slow, it starts where that one stopped.
    """
    start, best, low, high = (hosted(each).flatten() for each in (start, state.best, *box))
    low, high = telling_bounds(start, low, high)
    sizes = evened(likely_scales(torch.stack([start, best, best - start]).abs().amax(0), low, high))
    key = noise.fold(noise.fold(seed, 1), state.restarts)
    shares = start.new_tensor([noise.uniform(noise.fold(key, -2 - i)) for i in range(len(start))])
    bounded = (high - low).isfinite()
    mean = torch.where(bounded, low + (high - low) * (shares / 2 + 1 / 4), (start + best) / 2)
    mean = mean if state.converged else hosted(state.x).flatten()
    count = 2 ** (state.restarts + state.converged) * default_population(len(start), width)
    return CMAES.around(mean, _SPREAD * torch.where(bounded, high - low, 2 * sizes), count, key)
