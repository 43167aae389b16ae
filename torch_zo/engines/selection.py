"""The one place that picks an engine. docs/reference.md has the rule as a table."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .. import checks
from ..curvature.full import Full
from ..measure.step import Step
from ..state.records import draft
from . import random_search
from .base import Engine, Setup
from .cmaes import engine as cmaes
from .hinge.engine import Hinge, sgd_step
from .hinge.state import HingeState
from .quasi_newton.diagnosis import LONGEST_WAIT
from .quasi_newton.engine import QuasiNewton
from .quasi_newton.state import UNSETTLED_AT_FIRST, QuasiNewtonState
from .second_order_options import FormOptions
from .trust_region import engine as trust_region
from .trust_region.samples import Sampler, fitted_count
from .trust_region.state import TrustRegionState

# Chosen: beyond this many elements a fit costs more than most losses, and gains little.
LARGEST = 32
# Chosen: the fewest queries in a step, so that measuring the origin again is a small part of it.
_SHORTEST_STEP = 16
# Chosen: in noise the trust region gives up after this many fits' worth of queries without gain.
_PATIENCE = 3
# Chosen: a closure that held for this many steps has changed just once, and is soon trusted again.
_LASTING = 8


class Rule(NamedTuple):
    """When an engine runs."""

    obstacles: Callable[[Setup[Any]], list[str]]  # the keywords given that it cannot honour
    suits: Callable[[Setup[Any]], bool]  # whether "auto" takes it if there are none


def _against_pools(setup: Setup[FormOptions]) -> list[str]:
    matrix = ["hessian"] if setup.options.structure(setup.size) != "diagonal" else []
    return matrix + setup.options.about_the_recursion() + setup.needs_flat


def _against_sweeps(setup: Setup[FormOptions]) -> list[str]:
    gain = [] if all(group["auto_lr"] for group in setup.groups) else ["lr"]
    directions = ["directions"] if setup.options.directions else []
    return gain + directions + setup.options.about_the_recursion()


def _against_hinge(setup: Setup[FormOptions]) -> list[str]:
    hessian = [] if setup.options.hessian == "auto" else ["hessian"]
    return hessian + setup.options.about_the_recursion()


def _hinged(setup: Setup[FormOptions]) -> bool:
    informed = setup.penalty is not None and setup.options.floor is not None
    return informed or not setup.directions.white


def _long_diagonal(setup: Setup[FormOptions]) -> bool:
    options, size = setup.options, setup.size
    return options.structure(size) == "diagonal" and not options.short_diagonal(size)


RULES = {
    "hinge": Rule(_against_hinge, _hinged),
    "pools": Rule(_against_pools, _long_diagonal),
    "sweeps": Rule(_against_sweeps, lambda setup: not _long_diagonal(setup)),
    "layers": Rule(lambda setup: [], lambda setup: True),
    "recursion": Rule(lambda setup: [], lambda setup: True),
}


def pick(offered: Sequence[type[Engine[Any, Any]]], setup: Setup[Any]) -> type[Engine[Any, Any]]:
    """The engine that the options name, or for "auto" the first on offer that suits."""
    engines = {engine.name: engine for engine in offered}
    name = checks.choice(f"{setup.method}'s engine", setup.options.engine, ("auto", *engines))
    if name == "auto":
        name = next(n for n in engines if RULES[n].suits(setup) and not RULES[n].obstacles(setup))
    elif obstacles := RULES[name].obstacles(setup):
        raise ValueError(
            f"engine={name!r} cannot honour {' and '.join(obstacles)} as given. Drop "
            f"{'that' if len(obstacles) == 1 else 'those'}, or pass engine='recursion'."
        )
    return engines[name]


class HingeOrSGD(Hinge):
    """The hinge method while its floor is in reach, and ZOSGD otherwise."""

    def advance(self, step: Step, state: HingeState) -> None:
        if state.calibrated:
            step.run.algorithm = "zosgd"
            sgd_step(step, state)
        else:
            super().advance(step, state)


class Sweeps(QuasiNewton):
    """A trust region on a small, fixed function, and quasi-Newton steps otherwise."""

    name = "sweeps"

    def can_go_stale(self, state: QuasiNewtonState) -> bool:
        return state.model is None

    def advance(self, step: Step, state: QuasiNewtonState) -> None:
        if not (step.probe.settled() or self._by_trust_region(step, state)):
            step.run.algorithm = "quasi_newton"
            super().advance(step, state)

    def _by_trust_region(self, step: Step, state: QuasiNewtonState) -> bool:
        sweep, suitable = state.sweep, type(state.hessian) is Full and _suits_trust_region(step)
        step.run.algorithm = "trust_region"
        if state.model is not None:
            region = draft(state.model)
            patience = _PATIENCE * fitted_count(len(region.centre))
            if region.noise.absolute and region.lingered > patience:
                self.forget(state)
                return False
            if not (suitable and _advance_region(step, region)):
                self.forget(state)
                wait = step.run.steps if region.age < _LASTING else 0
                state.sweep.unsettled = min(UNSETTLED_AT_FIRST + 1 + wait, LONGEST_WAIT)
                return False
        elif suitable and not (sweep.radius and (sweep.unsettled or sweep.noise)):
            region = trust_region.begin(step)
        else:
            return False
        state.model, matrix = region, trust_region.hessian(step, region)
        state.hessian = state.hessian if matrix is None else Full(matrix)
        return True


def _suits_trust_region(step: Step) -> bool:
    options, space = step.options, step.dense
    return (
        space.size <= LARGEST
        and space.dtype == torch.float64
        and space.project is None
        and not (options.lr_decay or options.eps_decay or options.samples)
        and all(group["auto_eps"] and group["lr"] == group["eps"] == 1 for group in step.groups)
    )


def _advance_region(step: Step, state: TrustRegionState) -> bool:
    sampler = Sampler(step)
    if not trust_region.unchanged(sampler, state):
        return False
    state.age += 1
    if sampler.size:
        _spend(sampler, state, max(2 * sampler.size + 2, _SHORTEST_STEP))
        cmaes.watch(sampler, state, step.probe.queries)
    trust_region.finish(sampler, state)
    return True


def _spend(sampler: Sampler, state: TrustRegionState, count: int) -> None:
    """About `count` queries: on CMA-ES if it runs, then on random search or the trust region."""
    probe, run = sampler.step.probe, sampler.step.run
    while state.evolution is not None:
        run.algorithm = "cmaes"
        cmaes.generation(sampler, state)
        if state.leads and state.evolution is None:
            trust_region.restart(sampler, state)
        if probe.queries >= count:
            return
        if not (state.leads or state.resting):
            break
    if state.resting:
        run.algorithm = "random_search"
        state.resting -= 1
        if random_search.search(sampler, state, count) or not state.resting:
            trust_region.restart(sampler, state)
    for _ in range(2 * count):
        if probe.queries >= count or state.resting:
            break
        trust_region.iterate(sampler, state)
