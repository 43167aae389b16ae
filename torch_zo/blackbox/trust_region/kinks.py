"""Keeps the region from collapsing onto a kink, where trials fail at every size."""

import torch

from ...core.calibration.limits import rounding_floor
from ...core.calibration.scales import KINKED
from ..local import measure
from ..sampler import Sampler
from .shape import reshape
from .state import Region

# Chosen: the test costs four queries, and is due when the region has shrunk to this share.
_SHRUNK = 0.02
# Chosen: the test spans this many radii, and a newly found kink widens the region by as much.
_REACH = 10.0
# Chosen: at a kink, an iteration scales the region by at most this factor.
_LARGEST_FACTOR = 1.1


def test(sampler: Sampler, region: Region) -> None:
    """Test for a kink if that is due, and undo most of the shrinking that one has caused."""
    if region.shrinkage < _SHRUNK and region.failed and not (region.noise or region.converged):
        known, region.kinked = region.kinked, _is_kinked(sampler, region)
        if region.kinked and not known:
            reshape(region, _REACH, 0.0)
        region.shrinkage = 1.0


def damped(factor: float) -> float:
    """Limit the factor by which a region at a kink is scaled."""
    return min(max(factor, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)


def _is_kinked(sampler: Sampler, region: Region) -> bool:
    """True if the curvature along a random line grows as its probes are halved."""
    offset = region.shape @ sampler.normal(1)[0] * (_REACH / sampler.size**0.5)
    room = torch.minimum(region.high - region.centre, region.centre - region.low)
    offsets = offset.new_tensor([1, -1, 0.5, -0.5]).outer(offset * (offset.abs() < room))
    rises = [loss - region.loss for loss in measure(sampler, region, region.centre + offsets)[1]]
    full, half = abs(sum(rises[:2])), abs(sum(rises[2:])) / 0.5**2
    return half > KINKED * full + rounding_floor(sampler.step, region.loss)
