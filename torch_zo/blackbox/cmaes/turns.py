"""CMA-ES in turns with a local search, to get past plateaus, kinks and jumps in curvature.

A turn begins when the local search has converged, or has been slow for long. A slow one goes on,
with one generation beside each of its steps, until CMA-ES overtakes it. A turn that finds a lower
point lasts until CMA-ES has converged. The parameters always follow the best point.
"""

from dataclasses import dataclass, fields

from ...core.calibration.limits import rounding_floor
from ...core.state.records import later, omitted
from ...core.step import Step
from .. import local
from ..algorithm import Algorithm
from ..local import LocalSearch
from ..sampler import Sampler
from .algorithm import begin, generation, is_finished, wide_deviations
from .strategy import CMAES

# Chosen: CMA-ES gets 30(d + 1) queries to find a lower point, after a local search has had five
# times as many. Each turn is twice as long as the last, so long runs are seldom interrupted.
_CMAES_TURN, _LOCAL_TURNS, _TURN_GROWTH = 30, 5, 2


@dataclass(eq=False)
class TurnState:
    """The turn that is under way, if there is one."""

    strategy: CMAES | None = later()
    search: LocalSearch | None = later()  # the best point, while CMA-ES takes the steps
    leads: bool = omitted(False)  # True once CMA-ES has found a lower point in this turn
    turns: int = omitted(0)  # the number of turns that have ended


class CMAESTurn(Algorithm[TurnState]):
    """Takes as many generations a step as fit in a local search's step."""

    name = "cmaes"

    def fresh(self) -> TurnState:
        return TurnState()

    def is_searching(self, state: TurnState) -> bool:
        return state.leads  # The best point can stand for many generations.

    def advance(self, step: Step, state: TurnState) -> None:
        sampler, search = Sampler(step), state.search
        assert search is not None and state.strategy is not None
        while _took_generation(sampler, state, search):
            pass
        local.move(sampler, search, state.strategy.deviations())


def takes_over(sampler: Sampler, state: TurnState, search: LocalSearch) -> bool:
    """Call this before each step of a local search. True if CMA-ES should take the step."""
    if state.strategy is None:
        _begin_if_due(sampler, state, search)
    else:
        end_if_over(sampler, state, search)
    if state.strategy is None:
        return False
    if not search.converged:
        _took_generation(sampler, state, search)
    if search.converged or state.leads:
        state.search = LocalSearch(**{f.name: getattr(search, f.name) for f in fields(LocalSearch)})
    return state.search is not None


def end_if_over(sampler: Sampler, state: TurnState, search: LocalSearch) -> str:
    """End the turn if it is over. Returns the reason, or "" if the turn goes on."""
    strategy = state.strategy
    assert strategy is not None
    if search.noise:
        reason = "the closure has become noisy"
    elif is_finished(sampler, strategy):
        reason = "CMA-ES has converged or stagnated"
    elif not state.leads and strategy.generation * strategy.count >= _length(sampler, state):
        reason = "CMA-ES found no lower point"
    else:
        return ""
    search.converged |= state.leads  # Its samples lie elsewhere, so it must start again.
    state.strategy = state.search = None
    search.queries, state.leads, state.turns = 0, False, state.turns + 1
    return reason


def _begin_if_due(sampler: Sampler, state: TurnState, search: LocalSearch) -> None:
    slow = search.queries >= _LOCAL_TURNS * _length(sampler, state)
    if sampler.size and not search.noise and (search.converged or slow):
        # A wide start can find another minimum, but one at the search's own scale is quicker to
        # overtake a slow search. So they alternate.
        narrow = state.turns % 2 and not search.converged
        widths = search.extents() if narrow else wide_deviations(sampler, search.sizes)
        state.strategy = begin(sampler, search.centre, widths)
        # Only CMA-ES can follow an oblique edge, and it takes long to learn its direction.
        state.leads = search.converged and search.undefined and not state.turns


def _length(sampler: Sampler, state: TurnState) -> int:
    return _CMAES_TURN * (sampler.size + 1) * _TURN_GROWTH**state.turns


def _took_generation(sampler: Sampler, state: TurnState, search: LocalSearch) -> bool:
    """Take one generation, unless the step is full or CMA-ES has finished."""
    step, strategy = sampler.step, state.strategy
    assert strategy is not None
    if step.probe.queries >= local.queries_per_step(sampler) or is_finished(sampler, strategy):
        return False
    state.strategy, points, losses = generation(sampler, strategy)
    margin = 0.0 if state.leads else rounding_floor(step, search.loss)
    state.leads |= search.move_to_best(points, losses, margin)
    return True
