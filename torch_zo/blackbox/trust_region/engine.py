"""Groups the iterations into steps of about 2d + 2 queries."""

from statistics import fmean

import torch

from ...core.calibration.diagnosis import first_repeats
from ...core.calibration.limits import rounding_floor
from ...core.probing.prober import CENTRE
from ..local import queries_per_step
from ..sampler import Sampler
from . import initial_design, kinks
from .iteration import iterate
from .state import Region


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


def _iterate(sampler: Sampler, region: Region) -> None:
    """One iteration, with the test for kinks and the record of progress."""
    step, before = sampler.step, sampler.step.probe.queries
    iterate(sampler, region)
    kinks.test(sampler, region)
    region.stalled += step.probe.queries - before
    margin = 2 * region.noise_at(region.loss) + rounding_floor(step, region.loss)
    if region.loss < region.record - margin:
        region.record, region.stalled, region.restarted = region.loss, 0, False
