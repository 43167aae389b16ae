"""Tells a region that shrinks onto a minimum from one that a ridge or a step has jammed."""

import torch

from ...tuning.limits import rounding_floor
from ...tuning.scales import KINKED
from . import rounds
from .samples import Sampler
from .state import Model

# Chosen: a look costs four queries, and is due once the region has shrunk to this share.
_SHRUNK = 0.02
# Chosen: it reaches this many times the region, which a newly found kink widens by as much.
_REACH = 10.0


def watch(sampler: Sampler, model: Model) -> None:
    """Look for a kink if one is due, and undo most of the shrinking that it caused."""
    if model.scale < _SHRUNK and model.missed and not model.noise.absolute:
        known, model.kinked = model.kinked, _is_kinked(sampler, model)
        if model.kinked and not known:
            rounds.reshape(model, _REACH, 0.0)
        model.scale = 1.0


def _is_kinked(sampler: Sampler, model: Model) -> bool:
    """Whether the loss bends as no smooth one does, along a line that meets no bound."""
    offset = model.frame @ sampler.normal(1)[0] * (_REACH / sampler.size**0.5)
    room = torch.minimum(model.high - model.centre, model.centre - model.low)
    offsets = offset.new_tensor([1, -1, 0.5, -0.5]).outer(offset * (offset.abs() < room))
    rises = [loss - model.loss for loss in sampler.measure(model, model.centre + offsets)[1]]
    full, half = abs(sum(rises[:2])), abs(sum(rises[2:])) / 0.5**2
    return half > KINKED * full + rounding_floor(sampler.step, model.loss)
