"""Lets a population challenge a model that has stopped converging.

A quadratic creeps where curvature jumps, and stalls on steps; ranks of spread points do neither.
"""

from ...directions import noise
from ...tuning.limits import rounding_floor
from ...tuning.units import pooled
from .evolution import Evolution, usual_count
from .samples import Sampler, move_to_best
from .state import Model

# Chosen: the loss is noted after this many queries for each element. Three notes show a trend.
_WINDOW, _NOTES = 30, 3
# Chosen: a model converges while a window gains less than this share of what the one before did.
_CONVERGING = 0.05
# Chosen: a population has one window to find a lower point. Each lengthens the window this many
# times, so that a long, smooth valley is seldom interrupted.
_BACKING_OFF = 4
# Chosen: it starts at this share of the first probes, and widens by itself where that pays.
_SPREAD = 0.5
# Chosen: it has converged once it has shrunk to this power of the dtype's resolution.
_CONVERGED_POWER = 0.75


def watch(sampler: Sampler, model: Model, queries: int) -> None:
    """Count a step's queries, and start a population if one is due."""
    if model.evolution is not None or model.noise.absolute:
        return
    model.spent += queries
    if model.spent < _window(sampler, model):
        return
    model.spent, model.trend = 0, (*model.trend, model.loss)[-_NOTES:]
    if len(model.trend) < _NOTES:
        return
    first, second, last = model.trend
    if not 0 < second - last < _CONVERGING * (first - second):
        units = _SPREAD * pooled(model.sizes).minimum((sampler.high - sampler.low) / 2)
        if model.challenges % 2 and last < second:  # A wide one could not catch up with the creep.
            units = model.frame.norm(dim=1)
        key = sampler.space.key(noise.SELECTION)
        model.evolution = Evolution.around(model.centre, units, usual_count(sampler.size), key)
        model.trend = ()


def generation(sampler: Sampler, model: Model) -> None:
    """Once it has found a lower point it `leads`, and goes on until it has converged."""
    assert model.evolution is not None
    points, losses = sampler.look(model.evolution.points().clamp(sampler.low, sampler.high))
    margin = 0.0 if model.leads else rounding_floor(sampler.step, model.loss)
    model.leads |= move_to_best(model, points, losses, margin)
    after = model.evolution.after(points, points.new_tensor(losses))
    failed = not model.leads and after.generation * after.count > _window(sampler, model)
    converged = after.finished(sampler.space.resolution**_CONVERGED_POWER)
    model.evolution = None if failed or converged or model.noise.absolute else after
    model.challenges += model.evolution is None


def _window(sampler: Sampler, model: Model) -> int:
    return int(_WINDOW * (sampler.size + 1) * _BACKING_OFF**model.challenges)
