"""The engine "sweeps": a local search on a fixed function, with CMA-ES and quasi-Newton to help."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...curvature import Curvature
from ...curvature.full import Full
from ...measure.step import Step
from ...perturb.space import Space
from ...state.records import draft, later, omitted
from ...tuning.diagnosis import FIRST_WAIT, LONGEST_WAIT, has_changed
from ...tuning.limits import rounding_floor
from .. import local, spsa
from ..base import Engine, Setup
from ..bfgs import engine as bfgs
from ..bfgs.state import Iterate
from ..cmaes import engine as cmaes
from ..cmaes.strategy import CMAES
from ..local import LocalSearch
from ..quasi_newton.engine import QuasiNewton
from ..quasi_newton.state import QuasiNewtonState
from ..sampler import LARGEST_LOSS, Sampler, check_size
from ..second_order_options import FormOptions
from ..spsa import Walk
from ..trust_region import engine as trust_region
from ..trust_region.samples import fitted_count
from ..trust_region.state import Region
from .rules import against_sampling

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
# Chosen: CMA-ES gets 30(d + 1) queries to find a lower point, after the trust region has had five
# times as many. Each turn is twice as long as the last, so long runs are seldom interrupted.
_CMAES_TURN, _REGION_TURNS, _TURN_GROWTH = 30, 5, 2
# Chosen: a trust region that was asked for warns when so many steps in a row had to restart it.
_RESTARTS_IN_A_ROW = 5

_STAYED = "the closure has stayed the same"


@dataclass(eq=False)
class SweepsState(QuasiNewtonState):
    """The quasi-Newton fields lie idle while there is a local search."""

    region: Region | None = later()
    iterate: Iterate | None = later()
    walk: Walk | None = later()
    declined: bool = omitted(False)  # whether BFGS or SPSA has left the loss to quasi-Newton
    strategy: CMAES | None = later()
    leads: bool = omitted(False)  # whether CMA-ES has found a lower point in this turn
    turn: int = omitted(0)  # queries since CMA-ES last ended
    turns: int = omitted(0)  # that CMA-ES has had
    restarts: int = omitted(0)  # steps in a row that restarted a trust region asked for by name

    @property
    def search(self) -> LocalSearch | None:
        """That of the trust region or of BFGS."""
        return self.region or self.iterate

    @property
    def search_waits(self) -> bool:
        """Whether CMA-ES takes the steps."""
        converged = self.search is not None and self.search.converged
        return self.strategy is not None and (self.leads or converged)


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
                _take_turn(sampler, state)
        elif not (self._walks(step, state) or self._begins_search(step, state)):
            self._quasi_newton.advance(step, state)

    def _walks(self, step: Step, state: SweepsState) -> bool:
        """Take a step of SPSA, if the loss is noisy and multimodal, until that stalls."""
        cycle = state.cycle
        if (
            self._ruled_out
            or step.space.size <= _LARGEST_REGION
            or state.declined
            or not cycle.multimodal
        ):
            return False
        sampler = Sampler(step)
        if not sampler.size or (state.walk and state.walk.has_stalled(cycle.noise)):
            state.walk, state.declined, cycle = None, True, draft(cycle)
            state.cycle, cycle.expected = cycle, step.probe.centre()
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
        if (
            region
            and region.noise
            and region.stalled > _NOISY_PATIENCE * fitted_count(sampler.size)
        ):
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
    _end_local_step(sampler, state)


def _begin_bfgs(sampler: Sampler, state: SweepsState) -> bool:
    """False if the loss is too rough."""
    state.iterate = bfgs.begin(sampler)
    state.declined = state.iterate is None
    if not state.declined:
        state.region = None
        _end_local_step(sampler, state)
    return not state.declined


def _prefers_bfgs(sampler: Sampler, state: SweepsState) -> bool:
    """Whether a new trust region is rather large, and has found a fixed function with no noise."""
    region = state.region
    return sampler.size > _LARGEST_BEFORE_BFGS and bool(
        region and region.age == 1 and not region.noise
    )


def _end_local_step(sampler: Sampler, state: SweepsState) -> None:
    search, region = state.search, state.region
    assert search is not None
    sampler.step.run.algorithm = "trust_region" if region else "bfgs"
    local.move(sampler, search, search.extents())
    if region and region.readable is not None:
        matrix = sampler.whole_matrix(region.readable)
        state.hessian = state.hessian if matrix is None else Full(matrix)


def _take_turn(sampler: Sampler, state: SweepsState) -> None:
    """A step of the local search or of CMA-ES. Both move the search's centre.

    A slow search goes on beside CMA-ES until that overtakes it, so the loss keeps falling.
    """
    step, search = sampler.step, state.search
    assert search is not None
    _start_or_end_cmaes(sampler, state, search)
    if state.strategy is not None:
        _cmaes_generations(sampler, state, search)
    if state.strategy is not None and state.search_waits:
        step.run.algorithm, who = "cmaes", "the trust region" if state.region else "BFGS"
        step.reason = f"{who} has converged" if search.converged else f"{who} is slow"
        local.move(sampler, search, state.strategy.deviations())
    else:
        if state.region is not None:
            trust_region.advance(sampler, state.region)
        elif state.iterate is not None:
            bfgs.advance(sampler, state.iterate)
        _end_local_step(sampler, state)
    state.turn += step.probe.queries


def _start_or_end_cmaes(sampler: Sampler, state: SweepsState, search: LocalSearch) -> None:
    """It goes on to convergence if it finds a lower point within its turn."""
    strategy = state.strategy
    length = _CMAES_TURN * (sampler.size + 1) * _TURN_GROWTH**state.turns
    if strategy is None:
        slow = state.turn >= _REGION_TURNS * length
        if sampler.size and not search.noise and (search.converged or slow):
            # A wide start can find another minimum, but one at the search's own scale is quicker
            # to overtake a slow search. So they alternate.
            narrow = state.turns % 2 and not search.converged
            widths = search.extents() if narrow else cmaes.deviations(sampler, search.sizes)
            state.strategy = cmaes.begin(sampler, search.centre, widths)
            # Only CMA-ES can follow an oblique edge, and it takes long to learn its direction.
            state.leads = search.converged and search.undefined
        return
    if search.noise:
        sampler.step.reason = "the closure has become noisy"
    elif cmaes.is_finished(sampler, strategy):
        sampler.step.reason = "CMA-ES has converged or stagnated"
    elif not state.leads and strategy.generation * strategy.count >= length:
        sampler.step.reason = "CMA-ES found no lower point"
    else:
        return
    search.converged |= state.leads  # Its samples lie elsewhere, so it must start again.
    state.strategy, state.leads, state.turn, state.turns = None, False, 0, state.turns + 1


def _cmaes_generations(sampler: Sampler, state: SweepsState, search: LocalSearch) -> None:
    """A step's worth, or just one while the local search is still going on."""
    step, strategy = sampler.step, state.strategy
    assert strategy is not None
    count = local.queries_per_step(sampler)
    while step.probe.queries < count and not cmaes.is_finished(sampler, strategy):
        strategy, points, losses = cmaes.generation(sampler, strategy)
        margin = 0.0 if state.leads else rounding_floor(step, search.loss)
        state.leads |= search.move_to_best(points, losses, margin)
        if not state.search_waits:
            break
    state.strategy = strategy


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
            _begin_region(sampler, state)
        else:
            state.region, state.restarts = region, 0
            trust_region.advance(sampler, region)
            _end_local_step(sampler, state)

    def concern(self, before: SweepsState, after: SweepsState) -> str:
        if before.restarts < _RESTARTS_IN_A_ROW <= after.restarts:
            return (
                "engine='trust_region' needs one fixed function, but the closure or the parameters "
                "change between steps, so it keeps starting again. On minibatches, drop engine."
            )
        return ""
