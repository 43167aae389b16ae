"""Tells a region that shrinks onto a minimum from one that a ridge or a step has jammed."""

import torch

from ...tuning.limits import rounding_floor
from ...tuning.scales import KINKED
from . import iteration
from .samples import Sampler
from .state import TrustRegionState

# Chosen: a look costs four queries, and is due once the region has shrunk to this share.
_SHRUNK = 0.02
# Chosen: it reaches this many times the region, which a newly found kink widens by as much.
_REACH = 10.0


def watch(sampler: Sampler, state: TrustRegionState) -> None:
    """Look for a kink if one is due, and undo most of the shrinking that it caused."""
    if state.scale < _SHRUNK and state.missed and not state.noise.absolute:
        known, state.kinked = state.kinked, _is_kinked(sampler, state)
        if state.kinked and not known:
            iteration.reshape(state, _REACH, 0.0)
        state.scale = 1.0


def _is_kinked(sampler: Sampler, state: TrustRegionState) -> bool:
    """Whether the loss bends as no smooth one does, along a line that meets no bound."""
    offset = state.frame @ sampler.normal(1)[0] * (_REACH / sampler.size**0.5)
    room = torch.minimum(state.high - state.centre, state.centre - state.low)
    offsets = offset.new_tensor([1, -1, 0.5, -0.5]).outer(offset * (offset.abs() < room))
    rises = [loss - state.loss for loss in sampler.measure(state, state.centre + offsets)[1]]
    full, half = abs(sum(rises[:2])), abs(sum(rises[2:])) / 0.5**2
    return half > KINKED * full + rounding_floor(sampler.step, state.loss)
