"""The engine "sweeps": a local search on a fixed function, with CMA-ES and quasi-Newton to help."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.calibration.diagnosis import FIRST_WAIT, LONGEST_WAIT, has_changed
from ..core.curvature import Curvature
from ..core.curvature.full import Full
from ..core.engine import Engine, Setup
from ..core.perturb.space import Space
from ..core.state.records import draft
from ..core.step import Step
from ..papers.newton.options import FormOptions
from . import local, spsa
from .bfgs import engine as bfgs
from .cmaes.turns import SweepsState, end_local_step, take_turn
from .engines import against_sampling
from .quasi_newton.engine import QuasiNewton
from .sampler import LARGEST_LOSS, Sampler, check_size
from .spsa import Walk
from .trust_region import engine as trust_region
from .trust_region.samples import fitted_count

# Chosen: above this many elements, a surrogate costs more to fit than most losses do to measure.
_LARGEST_REGION = 32
# Chosen: above this many, BFGS needs fewer queries on a loss that is smooth and has no noise.
_LARGEST_BEFORE_BFGS = 20
# Chosen: above this many, a whole gradient makes a step too long, and CMA-ES's matrix too slow.
_LARGEST_BFGS = 256
# Chosen: in noise, the trust region hands over after this many fits' worth of queries without a
# significant decrease. Quasi-Newton steps can average without end, and a fit cannot.
_NOISY_PATIENCE = 3
# Chosen: a closure that stayed the same for this many steps has probably changed just once.
_LASTING = 8
# Chosen: a trust region that was asked for gives up when so many steps in a row had to restart it.
_RESTARTS_IN_A_ROW = 5

_STAYED = "the closure has stayed the same"


class Sweeps(Engine[FormOptions, SweepsState]):
    """The trust region or BFGS on a fixed function, in turns with CMA-ES; else quasi-Newton."""

    name, algorithm = "sweeps", "quasi_newton"
    lands_safely = True

    def __init__(self, setup: Setup[FormOptions]) -> None:
        self._quasi_newton = QuasiNewton(setup)
        super().__init__(setup)
        self._local = "trust_region" if setup.size <= _LARGEST_REGION else "bfgs"
        self._ruled_out = ""  # why there can be no local search
        if setup.size > _LARGEST_BFGS:
            self._ruled_out = f"BFGS takes at most {_LARGEST_BFGS} elements"
        elif obstacles := against_sampling(setup):
            self._ruled_out = f"{self._local} cannot honour {' and '.join(obstacles)} as given"
        elif self.space.dtype != torch.float64:
            self._ruled_out = f"{self._local} needs float64, which this device lacks"

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return self._quasi_newton.space

    def fresh(self) -> SweepsState:
        return SweepsState(**vars(self._quasi_newton.fresh()))

    def hessian(self, state: SweepsState) -> Curvature[Any]:
        matrix = None if state.iterate is None else state.iterate.readable
        return state.hessian if matrix is None else Full(matrix)

    def can_go_stale(self, state: SweepsState) -> bool:
        return state.search is None and state.walk is None

    def add_samples(self, state: SweepsState, points: Tensor, losses: list[float]) -> None:
        if state.region is not None and points.shape[1] == len(state.region.centre):
            state.region = draft(state.region)
            finite = [loss if abs(loss) < LARGEST_LOSS else math.inf for loss in losses]
            state.region.add(points.to(state.region.centre), finite)

    def is_searching(self, state: SweepsState) -> bool:
        return state.leads  # The best point of CMA-ES can stand for many generations.

    def advance(self, step: Step, state: SweepsState) -> None:
        if step.probe.settled():  # Nothing is left to lower, so the algorithm stays.
            step.reason = "the closure is at its floor"
            first = self._local == "trust_region" and not (self._ruled_out or state.cycle.radius)
            if state.search is not None or first:
                algorithm = "bfgs" if state.iterate else "trust_region"
                step.run.algorithm = "cmaes" if state.search_waits else algorithm
        elif state.search is not None:
            state.region = state.region and draft(state.region)
            state.iterate, sampler = state.iterate and draft(state.iterate), Sampler(step)
            if self._leaves_search(sampler, state):
                self._quasi_newton.advance(step, state)
            elif _prefers_bfgs(sampler, state) and _begin_bfgs(sampler, state):
                step.reason = "the loss is smooth"
            else:
                take_turn(sampler, state)
        elif not (self._walks(step, state) or self._begins_search(step, state)):
            self._quasi_newton.advance(step, state)

    def _walks(self, step: Step, state: SweepsState) -> bool:
        """Take a step of SPSA, if the loss is noisy and multimodal, until that stalls."""
        cycle, large = state.cycle, step.space.size > _LARGEST_REGION
        if self._ruled_out or state.declined or not (large and cycle.multimodal):
            return False
        sampler = Sampler(step)
        if not sampler.size or (state.walk and state.walk.has_stalled(cycle.noise)):
            state.walk, state.declined = None, True
            state.cycle = replace(cycle, expected=step.probe.centre())
            return False
        size, origin = cycle.ceiling / step.space.size**0.5, sampler.origin
        state.walk = draft(state.walk or Walk(size=size, point=origin, position=origin))
        step.run.algorithm, step.reason = "spsa", "the loss is noisy and multimodal"
        spsa.advance(sampler, state.walk)
        return True

    def _begins_search(self, step: Step, state: SweepsState) -> bool:
        """Take the first step of a local search, if the closure may be one fixed function."""
        cycle, begun = state.cycle, bool(state.cycle.radius)  # whether quasi-Newton has stepped
        step.reason = self._ruled_out or "the closure is noisy or changing"
        if self._ruled_out or cycle.noise:
            return False
        if step.space.size <= _LARGEST_REGION:
            if not (begun and cycle.unsettled):
                step.reason = _STAYED if begun else "there are few elements"
                _begin_region(Sampler(step), state)
        elif not begun:  # A design of 2d queries would be wasted on a minibatch.
            step.reason = "the closure may change between steps"
        elif state.declined:
            step.reason = "the loss is too rough for BFGS"
        elif cycle.unsettled <= 1 and not has_changed(step, [step.probe.centre()], cycle.expected):
            step.reason = _STAYED
            _begin_bfgs(Sampler(step), state)
        return state.search is not None

    def _leaves_search(self, sampler: Sampler, state: SweepsState) -> bool:
        """If the local search cannot go on, forget it and prepare the quasi-Newton method."""
        step, search, region = sampler.step, state.search, state.region
        assert search is not None
        patience = _NOISY_PATIENCE * fitted_count(sampler.size)
        if region and region.noise and region.stalled > patience:
            step.reason = "noise hides any further progress from the surrogate"
            vars(state).update(vars(self.fresh()))
        elif change := self._ruled_out or local.what_changed(sampler, search):
            step.reason = change
            vars(state).update(vars(self.fresh()))
            # A closure that changes again and again must not get a new search each time.
            wait = step.run.steps if search.age < _LASTING else 0
            state.cycle.unsettled = min(FIRST_WAIT + 1 + wait, LONGEST_WAIT)
        elif search.noise and not region:
            step.reason = "the closure has become noisy"
            vars(state).update(vars(self.fresh()))
        return state.search is None


def _begin_region(sampler: Sampler, state: SweepsState) -> None:
    state.region = trust_region.begin(sampler)
    end_local_step(sampler, state)


def _begin_bfgs(sampler: Sampler, state: SweepsState) -> bool:
    """False if the loss is too rough."""
    state.iterate = bfgs.begin(sampler)
    state.declined = state.iterate is None
    if not state.declined:
        state.region = None
        end_local_step(sampler, state)
    return not state.declined


def _prefers_bfgs(sampler: Sampler, state: SweepsState) -> bool:
    """Whether a new trust region is rather large, and has found a fixed function with no noise."""
    region, large = state.region, sampler.size > _LARGEST_BEFORE_BFGS
    return large and region is not None and region.age == 1 and not region.noise


class OnlyTrustRegion(Sweeps):
    """The engine "trust_region". It starts again wherever "sweeps" would hand over."""

    name = algorithm = "trust_region"

    def __init__(self, setup: Setup[FormOptions]) -> None:
        super().__init__(setup)
        check_size(self.name, self.space)
        if self.space.dtype != torch.float64:
            raise ValueError(
                "engine='trust_region' needs float64, which this device lacks. Move the parameters "
                "to the CPU, or drop engine."
            )

    def advance(self, step: Step, state: SweepsState) -> None:
        if step.probe.settled():
            return
        sampler, region = Sampler(step), state.region and draft(state.region)
        if region is None or local.what_changed(sampler, region):
            state.restarts += 1
            if state.restarts >= _RESTARTS_IN_A_ROW:
                raise ValueError(
                    "engine='trust_region' needs one fixed function, but the closure or the "
                    "parameters change at every step, so it gets nowhere. On minibatches, drop "
                    "engine. If you changed the objective, call opt.reset()."
                )
            _begin_region(sampler, state)
        else:
            state.region, state.restarts = region, 0
            trust_region.advance(sampler, region)
            end_local_step(sampler, state)
