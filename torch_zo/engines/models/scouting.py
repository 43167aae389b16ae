"""Looks for a lower point at random, once the region has closed on a minimum, saddle or plateau."""

import math

import torch
from torch import Tensor

from ...tuning.limits import rounding_floor
from .samples import Sampler, move_to_best
from .state import Model

# Chosen: distances are log-normal around the first probes', by this many factors of e.
_SPREAD = 1.0
# Chosen: on a plateau, each step looks this many times further.
_PLATEAU_GROWTH = 4.0
# Guard: the fourth power of a probe must stay finite.
_FINITE_POWER = 0.25


def scout(sampler: Sampler, model: Model, count: int) -> bool:
    """Whether any of `count` random points was clearly lower, and is now the centre."""
    model.low, model.high = sampler.low, sampler.high
    lengths = (_SPREAD * sampler.normal(count)[:, :1]).exp()
    offsets = lengths * sampler.normal(count) * model.sizes
    points, losses = sampler.measure(model, model.centre + offsets)
    margin = rounding_floor(sampler.step, model.loss) + model.noise.at(model.loss)
    if 2 * sum(abs(loss - model.loss) <= margin for loss in losses) > count:
        widest = (model.high - model.low).clamp(max=sampler.space.largest**_FINITE_POWER)
        model.sizes = torch.minimum(_PLATEAU_GROWTH * model.sizes, widest / 2)
    elif 2 * losses.count(math.inf) > count:
        model.sizes = model.sizes / 2
    return move_to_best(model, points, losses, margin)


def varied_sizes(sampler: Sampler, model: Model) -> Tensor:
    """Sizes for another opening, which must not repeat the last."""
    return model.sizes * (_SPREAD * (sampler.normal(1)[0] - 1)).exp()
