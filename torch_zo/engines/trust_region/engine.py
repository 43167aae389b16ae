"""Groups the iterations into steps of about 2d + 2 queries."""

from statistics import fmean

import torch
from torch import Tensor

from ...measure.probing import CENTRE
from ...tuning.diagnosis import diagnose, first_repeats
from ...tuning.limits import rounding_floor
from ..sampler import Sampler
from . import initial_design, kinks
from .iteration import iterate
from .state import Region

# Chosen: the fewest queries in a step, so that measuring its origin is a small part of it.
_SHORTEST_STEP = 16


def queries_per_step(sampler: Sampler) -> int:
    """A step ends with the first iteration that reaches this count."""
    return max(2 * sampler.size + 2, _SHORTEST_STEP)


def begin(sampler: Sampler) -> Region:
    """A first step: the initial design, and only one iteration, as the closure may be one batch."""
    step, inside = sampler.step, torch.equal(sampler.base, sampler.space.origin)
    if not inside:
        step.probe.centre()
    repeats = first_repeats(step, CENTRE if inside else (sampler.base, None), 2)
    region = initial_design.empty_region(sampler, fmean(repeats))
    region.add_repeats(step, repeats)
    if sampler.size:
        region.sizes = initial_design.sample(sampler, region, region.sizes)
        _iterate(sampler, region)
    return region


def what_changed(sampler: Sampler, region: Region) -> str:
    """What has made the samples useless since the last step, if anything. Measures the origin."""
    sampler.step.probe.centre()
    if not torch.equal(sampler.origin, region.position):
        return "the parameters were moved between steps"
    if not torch.equal(torch.stack([sampler.low, sampler.high]), region.bounds):
        return "the bounds were changed"
    repeats, region.age = diagnose(sampler.step, region), region.age + 1
    if region.noise:
        region.add(region.position.expand(len(repeats), -1), repeats)
    return "the closure changed between steps" if region.unsettled else ""


def advance(sampler: Sampler, region: Region) -> None:
    """A later step. A region that has converged starts again, with steps of random lengths."""
    probe, count = sampler.step.probe, queries_per_step(sampler)
    if not sampler.size:
        return
    if region.converged:
        initial_design.sample(sampler, region, region.sizes * (sampler.normal(1)[0] - 1).exp())
        region.restarted = True
    for _ in range(2 * count):  # An iteration may take no query.
        if probe.queries >= count or region.converged:
            break
        _iterate(sampler, region)


def move(sampler: Sampler, region: Region, extents: Tensor) -> None:
    """Plan the update to the centre."""
    region.position, region.expected = sampler.move_toward(region.centre, region.loss, extents)


def hessian(sampler: Sampler, region: Region) -> Tensor | None:
    """The latest readable Hessian over all elements, if there is one."""
    if region.readable is None:
        return None
    matrix, free = sampler.space.zeros(sampler.space.size, sampler.space.size), sampler.free
    matrix[free[:, None], free] = region.readable
    return matrix if matrix.isfinite().all() else None


def _iterate(sampler: Sampler, region: Region) -> None:
    """One iteration, with the test for kinks and the record of progress."""
    step, before = sampler.step, sampler.step.probe.queries
    iterate(sampler, region)
    kinks.test(sampler, region)
    region.stalled += step.probe.queries - before
    margin = 2 * region.noise_at(region.loss) + rounding_floor(step, region.loss)
    if region.loss < region.record - margin:
        region.record, region.stalled, region.restarted = region.loss, 0, False
