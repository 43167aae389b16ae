"""Every switch from one black-box algorithm to another. `HAND_OVERS`, at the end, lists them.

Before each step, the rows whose source is active and whose target is in the portfolio are tried in
order. A row's function returns "" if it does not apply. Otherwise it prepares the target's state
and returns the reason, and the target takes the step.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from ..core.calibration.diagnosis import FIRST_WAIT, LONGEST_WAIT, has_changed
from ..core.calibration.tracking import Calibration
from ..core.state.records import draft, omitted
from ..core.step import Step
from ..core.trend import has_stalled
from . import local
from .algorithm import Algorithm
from .bfgs import algorithm as bfgs
from .cmaes import turns
from .local import LocalSearch
from .sampler import Sampler
from .spsa import SPSAState
from .trust_region.state import fitted_count

# Chosen: above this many elements, a surrogate costs more to fit than most losses do to measure.
LARGEST_REGION = 32
# Chosen: above this many, BFGS needs fewer queries on a loss that is smooth and has no noise.
_LARGEST_BEFORE_BFGS = 20
# Chosen: in noise, the trust region hands over after this many fits' worth of queries without a
# significant decrease. Quasi-Newton steps can average without end, and a fit cannot. `has_stalled`
# looks only when the run has doubled, which would leave them too little of the budget.
_NOISY_PATIENCE = 3
# Chosen: a closure that stayed the same for this many steps has probably changed just once.
_LASTING = 8
# Chosen: an algorithm that runs alone gives up after this many restarts in a row.
_RESTARTS_IN_A_ROW = 5
# Chosen: the steps after which SPSA and the hinge method are first tested for a stall. A step of
# SPSA has many updates, and one of the hinge method sees a single batch.
_FIRST_SPSA_TEST, _FIRST_HINGE_TEST = 16, 64

_UNCHANGED = "the closure has stayed the same"


@dataclass(eq=False)
class PortfolioState:
    """The name of the algorithm that takes the steps, and each algorithm's own state."""

    active: str
    states: dict[str, Any]
    declined: bool = omitted(False)  # True once BFGS or SPSA has been found unsuitable
    restarts: int = omitted(0)  # steps in a row that restarted an algorithm which runs alone


class Situation:
    """What a hand-over can look at and change, during one step."""

    def __init__(
        self,
        step: Step,
        state: PortfolioState,
        members: Mapping[str, Algorithm[Any]],
        obstacle: str,
    ) -> None:
        self.step, self.state, self.members, self.obstacle = step, state, members, obstacle
        self._before, state.states = state.states, dict(state.states)

    def state_of(self, name: str) -> Any:
        """Return an algorithm's state, as a draft that this step may assign to."""
        states = self.state.states
        if states[name] is self._before[name]:
            own = states[name] = draft(states[name])
            if getattr(own, "search", None) is not None:
                own.search = draft(own.search)
        return states[name]

    def forget(self) -> None:
        """Give every algorithm the state of a new run."""
        self.state.states = {name: member.fresh() for name, member in self.members.items()}
        self.state.declined = False

    @cached_property
    def sampler(self) -> Sampler:
        """The closure as a function of the free elements."""
        return Sampler(self.step)

    @property
    def search(self) -> Any:
        """The active algorithm's `LocalSearch`, or None if it has not begun one."""
        return self.state_of(self.state.active).search

    @cached_property
    def change(self) -> str:
        """What has made that search's samples useless, if anything. It takes a query or more."""
        return "" if self.search is None else local.what_changed(self.sampler, self.search)


class HandOver(NamedTuple):
    """One row of the table. A `target` of None restarts the source itself."""

    sources: tuple[str, ...]
    target: str | None
    attempt: Callable[[Situation], str]


def hand_over(now: Situation) -> str:
    """Apply the first row that is due. Returns its reason, or "" if there was none."""
    for sources, target, attempt in HAND_OVERS:
        possible = now.state.active in sources and (target is None or target in now.members)
        if possible and (reason := attempt(now)):
            now.state.active = target or now.state.active
            return reason
    return ""


def _noise_hides_progress(now: Situation) -> str:
    region = now.search
    if region is None or not region.noise:
        return ""
    if region.stalled <= _NOISY_PATIENCE * fitted_count(now.sampler.size):
        return ""
    now.forget()
    return "noise hides any further progress from the surrogate"


def _function_has_changed(now: Situation) -> str:
    if reason := now.obstacle or now.change:
        # A closure that changes again and again must not get a new search each time.
        wait = now.step.run.steps if now.search is not None and now.search.age < _LASTING else 0
        now.forget()
        now.state_of("quasi_newton").cycle.unsettled = min(FIRST_WAIT + 1 + wait, LONGEST_WAIT)
    return reason


def _is_too_noisy_for_bfgs(now: Situation) -> str:
    if now.state.states["bfgs"].search is None or not now.search.noise:
        return ""
    now.forget()
    return "the closure has become noisy"


def _is_smooth_and_rather_large(now: Situation) -> str:
    region: LocalSearch | None = now.search
    due = region is not None and region.age == 1 and not region.noise
    if not (due and now.sampler.size > _LARGEST_BEFORE_BFGS and _prepares_bfgs(now)):
        return ""
    now.state_of("trust_region").search = None
    return "the loss is smooth"


def _prepares_bfgs(now: Situation) -> bool:
    """Test the loss for smoothness, and give BFGS its first state if it passes."""
    iterate = now.state_of("bfgs").search = bfgs.prepared(now.sampler)
    now.state.declined = iterate is None
    return iterate is not None


def _has_converged_or_is_overtaken(now: Situation) -> str:
    if now.search is None or not turns.takes_over(now.sampler, now.state_of("cmaes"), now.search):
        return ""
    who = "BFGS" if now.state.active == "bfgs" else "the trust region"
    return f"{who} has converged" if now.search.converged else f"{who} is slow"


def _turn_is_over(waiting: str, now: Situation) -> str:
    if now.state.states[waiting].search is None:
        return ""
    turn, search = now.state_of("cmaes"), now.search
    if reason := turns.end_if_over(now.sampler, turn, search):
        own = now.state_of(waiting)
        own.search = replace(own.search, **vars(search))
    return reason


def _is_noisy_and_multimodal(now: Situation) -> str:
    cycle, size = now.state.states["quasi_newton"].cycle, now.step.space.size
    if now.obstacle or now.state.declined or not (cycle.multimodal and size > LARGEST_REGION):
        return ""
    now.state.states["spsa"] = SPSAState(size=cycle.ceiling / size**0.5)
    return "the loss is noisy and multimodal"


def _spsa_has_stalled(now: Situation) -> str:
    if not (now.obstacle or has_stalled(now.state.states["spsa"].trend, _FIRST_SPSA_TEST)):
        return ""
    own = now.state_of("quasi_newton")
    own.cycle = replace(own.cycle, expected=now.step.probe.centre())
    now.state.states["spsa"], now.state.declined = SPSAState(), True
    return now.obstacle or "SPSA has stalled"


def _is_fixed_and_small(now: Situation) -> str:
    cycle = now.state.states["quasi_newton"].cycle
    changing = cycle.noise or (cycle.radius and cycle.unsettled)
    return "" if now.obstacle or changing or now.step.space.size > LARGEST_REGION else _UNCHANGED


def _is_fixed_and_smooth(now: Situation) -> str:
    """Test for BFGS after quasi-Newton's first step, which shows whether this is a minibatch."""
    cycle, step = now.state.states["quasi_newton"].cycle, now.step
    if now.obstacle or now.state.declined or step.space.size <= LARGEST_REGION:
        return ""
    if cycle.noise or not cycle.radius or cycle.unsettled > 1:
        return ""
    fixed = not has_changed(step, [step.probe.centre()], cycle.expected)
    return _UNCHANGED if fixed and _prepares_bfgs(now) else ""


def _floor_is_out_of_reach(now: Situation) -> str:
    """Hand over if no move, and no mean, came nearer to the floor in the run's second half."""
    hinge = now.state.states["hinge"]
    distant = hinge.count >= 2 * max(hinge.floored_at or 0, hinge.neared_at)
    if not (distant and has_stalled(hinge.trend, _FIRST_HINGE_TEST, falls_to_zero=True)):
        return ""
    now.state.states["zosgd"] = Calibration(hinge.scales, hinge.progress)
    now.state_of("hinge").memory = None
    return "the floor is out of reach"


def _must_start_again(now: Situation) -> str:
    """Restart an algorithm that runs alone if its function has changed.

    Raise if that keeps happening.
    """
    now.state.restarts = now.state.restarts + 1 if now.change else 0
    if now.state.restarts >= _RESTARTS_IN_A_ROW:
        raise ValueError(
            f"engine={now.state.active!r} needs one fixed function, but the closure or the "
            "parameters change at every step, so it gets nowhere. On minibatches, drop engine. If "
            "you changed the objective, call opt.reset()."
        )
    if now.change:
        now.forget()
    return now.change


HAND_OVERS = (
    HandOver(("trust_region",), "quasi_newton", _noise_hides_progress),
    HandOver(("trust_region", "bfgs", "cmaes"), "quasi_newton", _function_has_changed),
    HandOver(("bfgs", "cmaes"), "quasi_newton", _is_too_noisy_for_bfgs),
    HandOver(("trust_region",), "bfgs", _is_smooth_and_rather_large),
    HandOver(("trust_region", "bfgs"), "cmaes", _has_converged_or_is_overtaken),
    HandOver(("cmaes",), "trust_region", partial(_turn_is_over, "trust_region")),
    HandOver(("cmaes",), "bfgs", partial(_turn_is_over, "bfgs")),
    HandOver(("quasi_newton",), "spsa", _is_noisy_and_multimodal),
    HandOver(("quasi_newton",), "trust_region", _is_fixed_and_small),
    HandOver(("quasi_newton",), "bfgs", _is_fixed_and_smooth),
    HandOver(("spsa",), "quasi_newton", _spsa_has_stalled),
    HandOver(("hinge",), "zosgd", _floor_is_out_of_reach),
    HandOver(("trust_region", "bfgs", "sqp", "gauss_newton"), None, _must_start_again),
)
