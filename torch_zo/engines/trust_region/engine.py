"""A step on the state: about as many queries as a sweep, on iteration, random_search or a population."""

import math
from statistics import fmean

import torch
from torch import Tensor

from ...measure.probing import CENTRE
from ...measure.step import Step
from ...tuning.limits import rounding_floor
from .. import random_search
from . import initial_design, iteration, kinks
from .samples import Sampler
from .state import Noise, TrustRegionState

# Chosen: further repeats when two first differ, or when the loss is not the one expected.
_MORE_REPEATS = 2
# Chosen: the closure has changed if the loss misses by this many times the noise, which is known
# only roughly, plus this many times its rounding error.
_ABOVE_NOISE, _ABOVE_ROUNDING = 12, 64
# Chosen: the most steps to search between openings. The wait doubles while they gain nothing.
_LONGEST_REST = 64
# Chosen: a Hessian is worth reporting from a region this many times the dtype's grain, and is worth
# more than the last one if it bends the loss by this many times its rounding floor.
_READABLE = 1e3


def begin(step: Step) -> TrustRegionState:
    """A new state, after its initial_design and one round. It goes no further on what may be one batch."""
    sampler, repeats = Sampler(step), [step.probe.centre()]
    if not torch.equal(sampler.base, step.dense.origin):
        repeats = step.probe.at([(sampler.base, None)])
    repeats += step.probe.at([(sampler.base, None)])
    if repeats[0] != repeats[1]:
        repeats += step.probe.at([(sampler.base, None)] * _MORE_REPEATS)
    state = initial_design.new_state(
        sampler, fmean(repeats), Noise().after(repeats, _rounding(step, repeats[0]))
    )
    if sampler.size:
        state.sizes = initial_design.sample(sampler, state, state.sizes)
        iterate(sampler, state)
    finish(sampler, state)
    return state


def hessian(step: Step, state: TrustRegionState) -> Tensor | None:
    """The Hessian over all elements; None once the region has become too small, or closed."""
    sampler, matrix = Sampler(step), step.dense.zeros(step.space.size, step.space.size)
    if state.rests or not sampler.size or iteration.resolved(sampler, state) < _READABLE:
        return None
    if not state.hessian.norm() > (_READABLE if state.age else 1) * rounding_floor(
        step, state.loss
    ):
        return None
    matrix[sampler.free[:, None], sampler.free] = state.inverse.T @ state.hessian @ state.inverse
    return matrix if matrix.isfinite().all() else None


def restart(sampler: Sampler, state: TrustRegionState) -> None:
    state.resting, state.leads = 0, False
    initial_design.sample(sampler, state, random_search.varied_sizes(sampler, state))


def iterate(sampler: Sampler, state: TrustRegionState) -> None:
    before, still_open = sampler.step.probe.queries, iteration.iterate(sampler, state)
    if still_open:
        kinks.watch(sampler, state)
    state.lingered += sampler.step.probe.queries - before
    margin = 2 * state.noise.at(state.loss) + rounding_floor(sampler.step, state.loss)
    if state.loss < state.mark - margin:
        state.mark, state.lingered, state.rests = state.loss, 0, 0
    if not still_open:
        state.resting, state.rests = min(2**state.rests, _LONGEST_REST), state.rests + 1


def unchanged(sampler: Sampler, state: TrustRegionState) -> bool:
    """Also measures the noise, and keeps the repeats."""
    probe = sampler.step.probe
    repeats = [probe.centre()]
    if not torch.equal(sampler.origin, state.centre):
        return False
    if (state.low < sampler.low).any() or (state.high > sampler.high).any():
        return False
    rounding = _rounding(sampler.step, state.loss)
    if state.noise.absolute or abs(repeats[0] - state.loss) > rounding:
        repeats += probe.at([CENTRE] * (1 if state.noise.absolute else _MORE_REPEATS))
        state.noise = state.noise.after(repeats, rounding)
        sampler.keep(state, state.centre.expand(len(repeats), -1), repeats)
    gap = min(abs(loss - state.loss) for loss in repeats)
    return gap <= _ABOVE_NOISE * math.sqrt(state.noise.absolute) + rounding


def _rounding(step: Step, loss: float) -> float:
    return _ABOVE_ROUNDING * step.probe.resolution * abs(loss)


def finish(sampler: Sampler, state: TrustRegionState) -> None:
    """Plan the move to the centre, and report the gains."""
    step = sampler.step
    if step.probe.undefined and not sampler.successes:
        step.probe.at([(sampler.base, None)])  # This skips the step if the closure has broken down.
    extents = state.sizes if state.resting else state.frame.norm(dim=1)
    step.rates(1.0)
    step.sizes(float(extents.norm()) / step.space.size or 1.0)
    step.dense.plan(sampler.whole(state.centre[None])[0])
