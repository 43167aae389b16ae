"""The first samples: the centre, and a step each way along each element, as in NEWUOA."""

import math

import torch
from torch import Tensor

from ...core.calibration.limits import rounding_floor
from ..local import SHARE_OF_SIZE, at_origin, measure
from ..sampler import Sampler
from .state import KEPT, Region, fitted_count

# Derived: two steps of a quarter of the distance between bounds always fit on one side.
_SHARE_OF_BOUNDS = 0.25
# Chosen: a step is too short if it changes the loss by less than this many times the noise.
_ABOVE_NOISE = 3
# Chosen: it then grows tenfold, up to 12 times, which covers a start at 1e-12 of its true scale.
_GROWTH, _TRIES = 10.0, 12


def empty_region(sampler: Sampler, loss: float) -> Region:
    """Return a region around the origin, with no samples and no shape yet."""
    zeros, size, capacity = sampler.space.zeros, sampler.size, KEPT * fitted_count(sampler.size)
    return Region(
        **at_origin(sampler, loss),
        points=zeros(capacity, size),
        losses=zeros(capacity) + math.inf,
        shape=zeros(size, size),
        inverse=zeros(size, size),
        hessian=zeros(size, size),
    )


def sample(sampler: Sampler, region: Region, sizes: Tensor) -> Tensor:
    """Replace all samples by a design around the centre. Returns the step sizes that it used."""
    region.low, region.high = sampler.low, sampler.high
    region.losses = torch.full_like(region.losses, math.inf)
    region.add(region.centre[None], [region.loss])
    widest = _SHARE_OF_BOUNDS * (region.high - region.low)
    sizes = torch.minimum(sizes, widest)
    # An element may start small by chance, so its step may grow as long as the longest other.
    longest = widest.clamp(max=max(float(sizes.max()), SHARE_OF_SIZE))
    margin = _ABOVE_NOISE * region.noise_at(region.loss)
    least_change = margin + rounding_floor(sampler.step, region.loss)
    pending = torch.ones_like(sizes, dtype=torch.bool)
    for tries in range(1, _TRIES + 1):
        changes = (_both_ways(sampler, region, sizes, pending) - region.loss).abs().amax(0)
        pending = pending.masked_scatter(pending, changes <= least_change) & (2 * sizes < longest)
        if not pending.any() or tries == _TRIES:
            break
        sizes = torch.where(pending, torch.minimum(_GROWTH * sizes, longest), sizes)
    region.shape, region.inverse = torch.diag(sizes), torch.diag(1 / sizes)
    region.hessian, region.geometry_probes, region.shrinkage = 0 * region.shape, 0, 1.0
    region.failed = region.kinked = region.converged = False
    region.move_to_best(region.points, region.losses.tolist(), margin)
    return sizes


def _both_ways(sampler: Sampler, region: Region, sizes: Tensor, which: Tensor) -> Tensor:
    """Return the losses along `which` elements, in two rows.

    Beside a bound, both steps lead away.
    """
    above = torch.where(region.centre + sizes > region.high, -2 * sizes, sizes)
    below = torch.where(region.centre - sizes < region.low, 2 * sizes, -sizes)
    offsets = torch.stack([above, below]).diag_embed()[:, which].flatten(0, 1)
    return sizes.new_tensor(measure(sampler, region, region.centre + offsets)[1]).view(2, -1)
