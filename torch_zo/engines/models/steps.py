"""A step on the model: about as many queries as a sweep, on rounds, scouting or a population."""

import math
from statistics import fmean

import torch
from torch import Tensor

from ...measure.probing import CENTRE
from ...measure.step import Step
from ...tuning.limits import rounding_floor
from . import kinks, opening, population, rounds, scouting
from .samples import Sampler, fitted_count
from .state import Model, Noise

# Chosen: beyond this many elements a fit costs more than most losses, and gains little on a sweep.
LARGEST = 32
# Chosen: the fewest queries in a step, so that measuring the origin again is a small part of it.
_SHORTEST_STEP = 16
# Chosen: further repeats when two first differ, or when the loss is not the one expected.
_MORE_REPEATS = 2
# Chosen: the closure has changed if the loss misses by this many times the noise, which is known
# only roughly, plus this many times its rounding error.
_ABOVE_NOISE, _ABOVE_ROUNDING = 12, 64
# Chosen: the most steps to scout between openings. The wait doubles while they gain nothing.
_LONGEST_REST = 64
# Chosen: a Hessian is worth reporting from a region this many times the dtype's grain, and is worth
# more than the last one if it bends the loss by this many times its rounding floor.
_READABLE = 1e3
# Chosen: in noise the model gives up after this many fits' worth of queries with no clear progress.
_PATIENCE = 3


def suits(step: Step) -> bool:
    """Whether the options leave every choice of this step to the optimizer."""
    options, space = step.options, step.dense
    return (
        space.size <= LARGEST
        and space.dtype == torch.float64
        and space.project is None
        and not (options.lr_decay or options.eps_decay or options.samples)
        and all(group["auto_eps"] and group["lr"] == group["eps"] == 1 for group in step.groups)
    )


def begin(step: Step) -> Model:
    """A new model, after its opening and one round. It goes no further on what may be one batch."""
    sampler, repeats = Sampler(step), [step.probe.centre()]
    if not torch.equal(sampler.base, step.dense.origin):
        repeats = step.probe.at([(sampler.base, None)])
    repeats += step.probe.at([(sampler.base, None)])
    if repeats[0] != repeats[1]:
        repeats += step.probe.at([(sampler.base, None)] * _MORE_REPEATS)
    model = opening.new_model(
        sampler, fmean(repeats), Noise().after(repeats, _rounding(step, repeats[0]))
    )
    if sampler.size:
        model.sizes = opening.open_region(sampler, model, model.sizes)
        _round(sampler, model)
    _finish(sampler, model)
    return model


def advance(step: Step, model: Model) -> bool:
    """False, with no update, if the closure, the parameters or the bounds are not as they were."""
    sampler, probe = Sampler(step), step.probe
    if not _unchanged(sampler, model):
        return False
    model.age += 1
    if sampler.size:
        _spend(sampler, model, max(2 * sampler.size + 2, _SHORTEST_STEP))
        population.watch(sampler, model, probe.queries)
    _finish(sampler, model)
    return True


def exhausted(model: Model) -> bool:
    """Whether noise hides all progress from the few samples that a fit can take."""
    return bool(model.noise.absolute) and model.lingered > _PATIENCE * fitted_count(
        len(model.centre)
    )


def hessian(step: Step, model: Model) -> Tensor | None:
    """The Hessian over all elements; None once the region has become too small, or closed."""
    sampler, matrix = Sampler(step), step.dense.zeros(step.space.size, step.space.size)
    if model.rests or not sampler.size or rounds.resolved(sampler, model) < _READABLE:
        return None
    if not model.hessian.norm() > (_READABLE if model.age else 1) * rounding_floor(
        step, model.loss
    ):
        return None
    matrix[sampler.free[:, None], sampler.free] = model.inverse.T @ model.hessian @ model.inverse
    return matrix if matrix.isfinite().all() else None


def _spend(sampler: Sampler, model: Model, count: int) -> None:
    """About `count` queries: on a population if there is one, then on scouting or on rounds."""
    probe = sampler.step.probe
    while model.evolution is not None:
        population.generation(sampler, model)
        if model.leads and model.evolution is None:
            _reopen(sampler, model)
        if probe.queries >= count:
            return
        if not (model.leads or model.resting):
            break
    if model.resting:
        model.resting -= 1
        if scouting.scout(sampler, model, count) or not model.resting:
            _reopen(sampler, model)
    for _ in range(2 * count):
        if probe.queries >= count or model.resting:
            break
        _round(sampler, model)


def _reopen(sampler: Sampler, model: Model) -> None:
    model.resting, model.leads = 0, False
    opening.open_region(sampler, model, scouting.varied_sizes(sampler, model))


def _round(sampler: Sampler, model: Model) -> None:
    before, still_open = sampler.step.probe.queries, rounds.take_round(sampler, model)
    if still_open:
        kinks.watch(sampler, model)
    model.lingered += sampler.step.probe.queries - before
    margin = 2 * model.noise.at(model.loss) + rounding_floor(sampler.step, model.loss)
    if model.loss < model.mark - margin:
        model.mark, model.lingered, model.rests = model.loss, 0, 0
    if not still_open:
        model.resting, model.rests = min(2**model.rests, _LONGEST_REST), model.rests + 1


def _unchanged(sampler: Sampler, model: Model) -> bool:
    """Also measures the noise, and keeps the repeats."""
    probe = sampler.step.probe
    repeats = [probe.centre()]
    if not torch.equal(sampler.origin, model.centre):
        return False
    if (model.low < sampler.low).any() or (model.high > sampler.high).any():
        return False
    rounding = _rounding(sampler.step, model.loss)
    if model.noise.absolute or abs(repeats[0] - model.loss) > rounding:
        repeats += probe.at([CENTRE] * (1 if model.noise.absolute else _MORE_REPEATS))
        model.noise = model.noise.after(repeats, rounding)
        sampler.keep(model, model.centre.expand(len(repeats), -1), repeats)
    gap = min(abs(loss - model.loss) for loss in repeats)
    return gap <= _ABOVE_NOISE * math.sqrt(model.noise.absolute) + rounding


def _rounding(step: Step, loss: float) -> float:
    return _ABOVE_ROUNDING * step.probe.resolution * abs(loss)


def _finish(sampler: Sampler, model: Model) -> None:
    """Plan the move to the centre, and report the gains."""
    step = sampler.step
    if step.probe.undefined and not sampler.successes:
        step.probe.at([(sampler.base, None)])  # This skips the step if the closure has broken down.
    extents = model.sizes if model.resting else model.frame.norm(dim=1)
    step.rates(1.0)
    step.sizes(float(extents.norm()) / step.space.size or 1.0)
    step.dense.plan(sampler.whole(model.centre[None])[0])
