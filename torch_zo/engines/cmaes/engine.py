"""Lets a population challenge a state that has stopped converging.

A quadratic creeps where curvature jumps, and stalls on steps; ranks of spread points do neither.
"""

from ...directions import noise
from ...tuning.limits import rounding_floor
from ...tuning.units import pooled
from ..trust_region.samples import Sampler, move_to_best
from ..trust_region.state import TrustRegionState
from .strategy import CMAES, default_population

# Chosen: the loss is noted after this many queries for each element. Three notes show a trend.
_WINDOW, _NOTES = 30, 3
# Chosen: a state converges while a window gains less than this share of what the one before did.
_CONVERGING = 0.05
# Chosen: a population has one window to find a lower point. Each lengthens the window this many
# times, so that a long, smooth valley is seldom interrupted.
_BACKING_OFF = 4
# Chosen: it starts at this share of the first probes, and widens by itself where that pays.
_SPREAD = 0.5
# Chosen: it has converged once it has shrunk to this power of the dtype's resolution.
_CONVERGED_POWER = 0.75


def watch(sampler: Sampler, state: TrustRegionState, queries: int) -> None:
    """Count a step's queries, and start a population if one is due."""
    if state.evolution is not None or state.noise.absolute:
        return
    state.spent += queries
    if state.spent < _window(sampler, state):
        return
    state.spent, state.trend = 0, (*state.trend, state.loss)[-_NOTES:]
    if len(state.trend) < _NOTES:
        return
    first, second, last = state.trend
    if not 0 < second - last < _CONVERGING * (first - second):
        units = _SPREAD * pooled(state.sizes).minimum((sampler.high - sampler.low) / 2)
        if state.challenges % 2 and last < second:  # A wide one could not catch up with the creep.
            units = state.frame.norm(dim=1)
        key = sampler.space.key(noise.SELECTION)
        state.evolution = CMAES.around(state.centre, units, default_population(sampler.size), key)
        state.trend = ()


def generation(sampler: Sampler, state: TrustRegionState) -> None:
    """Once it has found a lower point it `leads`, and goes on until it has converged."""
    assert state.evolution is not None
    points, losses = sampler.look(state.evolution.points().clamp(sampler.low, sampler.high))
    margin = 0.0 if state.leads else rounding_floor(sampler.step, state.loss)
    state.leads |= move_to_best(state, points, losses, margin)
    after = state.evolution.after(points, points.new_tensor(losses))
    failed = not state.leads and after.generation * after.count > _window(sampler, state)
    converged = after.finished(sampler.space.resolution**_CONVERGED_POWER)
    state.evolution = None if failed or converged or state.noise.absolute else after
    state.challenges += state.evolution is None


def _window(sampler: Sampler, state: TrustRegionState) -> int:
    return int(_WINDOW * (sampler.size + 1) * _BACKING_OFF**state.challenges)
