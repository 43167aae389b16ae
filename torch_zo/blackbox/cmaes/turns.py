"""How a local search and CMA-ES take turns, and the state that they share."""

from dataclasses import dataclass

from ...core.calibration.limits import rounding_floor
from ...core.curvature.full import Full
from ...core.state.records import later, omitted
from .. import local
from ..bfgs import engine as bfgs
from ..bfgs.state import Iterate
from ..local import LocalSearch
from ..quasi_newton.state import QuasiNewtonState
from ..sampler import Sampler
from ..spsa import Walk
from ..trust_region import engine as trust_region
from ..trust_region.state import Region
from . import engine as cmaes
from .strategy import CMAES

# Chosen: CMA-ES gets 30(d + 1) queries to find a lower point, after a local search has had five
# times as many. Each turn is twice as long as the last, so long runs are seldom interrupted.
_CMAES_TURN, _LOCAL_TURNS, _TURN_GROWTH = 30, 5, 2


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


def end_local_step(sampler: Sampler, state: SweepsState) -> None:
    search, region = state.search, state.region
    assert search is not None
    sampler.step.run.algorithm = "trust_region" if region else "bfgs"
    local.move(sampler, search, search.extents())
    if region and region.readable is not None:
        matrix = sampler.whole_matrix(region.readable)
        state.hessian = state.hessian if matrix is None else Full(matrix)


def take_turn(sampler: Sampler, state: SweepsState) -> None:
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
        end_local_step(sampler, state)
    state.turn += step.probe.queries


def _start_or_end_cmaes(sampler: Sampler, state: SweepsState, search: LocalSearch) -> None:
    """It goes on to convergence if it finds a lower point within its turn."""
    strategy = state.strategy
    length = _CMAES_TURN * (sampler.size + 1) * _TURN_GROWTH**state.turns
    if strategy is None:
        slow = state.turn >= _LOCAL_TURNS * length
        if sampler.size and not search.noise and (search.converged or slow):
            # A wide start can find another minimum, but one at the search's own scale is quicker
            # to overtake a slow search. So they alternate.
            narrow = state.turns % 2 and not search.converged
            widths = search.extents() if narrow else cmaes.deviations(sampler, search.sizes)
            state.strategy = cmaes.begin(sampler, search.centre, widths)
            # Only CMA-ES can follow an oblique edge, and it takes long to learn its direction.
            state.leads = search.converged and search.undefined and not state.turns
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
