"""Looks for a lower point at random, once the region has closed on a minimum, saddle or plateau."""

import math

import torch
from torch import Tensor

from ..tuning.limits import rounding_floor
from .trust_region.samples import Sampler, move_to_best
from .trust_region.state import TrustRegionState

# Chosen: distances are log-normal around the first probes', by this many factors of e.
_SPREAD = 1.0
# Chosen: on a plateau, each step looks this many times further.
_PLATEAU_GROWTH = 4.0
# Guard: the fourth power of a probe must stay finite.
_FINITE_POWER = 0.25


def search(sampler: Sampler, state: TrustRegionState, count: int) -> bool:
    """Whether any of `count` random points was clearly lower, and is now the centre."""
    state.low, state.high = sampler.low, sampler.high
    lengths = (_SPREAD * sampler.normal(count)[:, :1]).exp()
    offsets = lengths * sampler.normal(count) * state.sizes
    points, losses = sampler.measure(state, state.centre + offsets)
    margin = rounding_floor(sampler.step, state.loss) + state.noise.at(state.loss)
    if 2 * sum(abs(loss - state.loss) <= margin for loss in losses) > count:
        widest = (state.high - state.low).clamp(max=sampler.space.largest**_FINITE_POWER)
        state.sizes = torch.minimum(_PLATEAU_GROWTH * state.sizes, widest / 2)
    elif 2 * losses.count(math.inf) > count:
        state.sizes = state.sizes / 2
    return move_to_best(state, points, losses, margin)


def varied_sizes(sampler: Sampler, state: TrustRegionState) -> Tensor:
    """Sizes for another initial_design, which must not repeat the last."""
    return state.sizes * (_SPREAD * (sampler.normal(1)[0] - 1)).exp()
