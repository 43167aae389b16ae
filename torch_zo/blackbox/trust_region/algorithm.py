"""Groups the iterations into steps of about 2d + 2 queries."""

from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from ...core.calibration.diagnosis import first_repeats
from ...core.calibration.limits import rounding_floor
from ...core.curvature.full import Full
from ...core.probing.prober import CENTRE
from ...core.state.records import draft, later
from ...core.step import Step
from .. import local
from ..algorithm import Algorithm
from ..local import queries_per_step
from ..sampler import Sampler, usable
from . import initial_design, kinks
from .iteration import iterate
from .state import Region


@dataclass(eq=False)
class TrustRegionState:
    """The region, which is None before the first step."""

    search: Region | None = later()


class TrustRegion(Algorithm[TrustRegionState]):
    """The method as an `Algorithm`.

    Queries stay inside the bounds, and the parameters follow the centre.
    """

    name, keeps_hessian = "trust_region", True

    def fresh(self) -> TrustRegionState:
        return TrustRegionState()

    def advance(self, step: Step, state: TrustRegionState) -> None:
        sampler, region = Sampler(step), state.search
        if region is None:
            region = state.search = _begin(sampler)
        else:
            _go_on(sampler, region)
        local.end_step(sampler, region)

    def hessian(self, state: TrustRegionState) -> Full | None:
        return None if state.search is None else state.search.estimate()

    def with_samples(
        self, state: TrustRegionState, points: Tensor, losses: list[float]
    ) -> TrustRegionState:
        if state.search is None or points.shape[1] != len(state.search.centre):
            return state
        region = draft(state.search)
        region.add(points.to(region.centre), usable(losses))
        return TrustRegionState(region)


def _begin(sampler: Sampler) -> Region:
    """Take the initial design and only one iteration, since the closure may be a minibatch."""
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


def _go_on(sampler: Sampler, region: Region) -> None:
    """Take a later step. A region that has converged starts again, with steps of random lengths."""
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
    """Take one iteration, test for kinks, and record the progress."""
    step, before = sampler.step, sampler.step.probe.queries
    iterate(sampler, region)
    kinks.test(sampler, region)
    region.stalled += step.probe.queries - before
    margin = 2 * region.noise_at(region.loss) + rounding_floor(step, region.loss)
    if region.loss < region.record - margin:
        region.record, region.stalled, region.restarted = region.loss, 0, False
