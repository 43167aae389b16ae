"""Every choice of algorithm: at construction, and each hand-over during a run.

    hinge ──(the floor is out of reach)──▶ zosgd

    cmaes ◀──(converged, or slow)──▶ trust_region ◀──(noise, or a changing closure)──▶ quasi_newton

    guided ◀──(the closure's form, the links, or a plateau)──▶ node_perturbation

docs/algorithms.md has the same rules as tables.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from .. import checks
from ..curvature import Curvature
from ..curvature.full import Full
from ..measure import stencils
from ..measure.guided.head import Misfit, NotCrossEntropy
from ..measure.layers.probing import LayerProber
from ..measure.step import Step
from ..perturb.space import Space
from ..state.records import draft, later, omitted
from ..tuning.diagnosis import FIRST_WAIT, LONGEST_WAIT
from ..tuning.limits import rounding_floor
from .base import Engine, Setup
from .cmaes import engine as cmaes
from .cmaes.strategy import CMAES
from .guided import drift
from .guided.engine import Guided
from .guided.state import GuidedState
from .hinge.engine import Hinge
from .hinge.state import HingeState
from .layers.picking import WIDEST
from .quasi_newton.engine import QuasiNewton
from .quasi_newton.state import QuasiNewtonState
from .recursions.sgd import sgd_step
from .sampler import Sampler, check_size
from .second_order_options import FormOptions
from .trust_region import engine as trust_region
from .trust_region.samples import fitted_count
from .trust_region.state import Region

# Chosen: above this many elements, a surrogate costs more to fit than most losses do to measure.
_LARGEST_REGION = 32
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
# Chosen: the hinge method may hand over from this step on, when each half of the run has enough.
_FIRST_COMPARISON = 64
# Derived: if the floor is in reach, the mean excess halves when the run doubles. If not, it stays.
_FALLING = 0.75
# Chosen: the directions in each of ZOSGD's steps after that hand-over.
_SGD_SAMPLES = 8
# Chosen: after a survey that found nothing to guide, the next waits until the run is four times as
# long, plus this many steps.
_SURVEY_GROWTH, _SURVEY_WAIT = 4, 64

_UNGUIDED = (
    "LayerHARP cannot take guided steps, because {}. It probes instead, which learns little over a "
    "vocabulary. Make the last blocks' output projections trainable; with LoRA, pass "
    "target_modules='all-linear'."
)
_logger = logging.getLogger("torch_zo")


def log_hand_over(who: str, old: str | None, new: str | None, queries: int, reason: str) -> None:
    """Report a change of algorithm, or the first choice."""
    change = f"starts with {new}" if old is None else f"hands over from {old} to {new}"
    _logger.info("%s %s after %d queries: %s.", who, change, queries, reason)


# At construction


class Rule(NamedTuple):
    """When an engine runs."""

    obstacles: Callable[[Setup[Any]], list[str]]  # the keywords given that it cannot honour
    suits: Callable[[Setup[Any]], bool]  # whether "auto" takes it if there are none
    reason: str = ""  # the same in words


def build(offered: Sequence[type[Engine[Any, Any]]], setup: Setup[Any]) -> Engine[Any, Any]:
    """The engine that the options name, or for "auto" the first on offer that suits."""
    names = {name: kind for kind in offered for name in (kind.name, *_SYNONYMS.get(kind.name, ()))}
    name = checks.choice(f"{setup.method}'s engine", setup.options.engine, ("auto", *names))
    if name == "auto":
        suitable = [kind.name for kind in offered if RULES[kind.name].suits(setup)]
        name = next(each for each in suitable if not RULES[each].obstacles(setup))
        reason = RULES[name].reason
        if name != suitable[0]:
            reason = _cannot_honour(suitable[0], RULES[suitable[0]].obstacles(setup))
    elif obstacles := RULES[names[name].name].obstacles(setup):
        raise ValueError(
            f"{_cannot_honour(name, obstacles)}. Drop "
            f"{'that' if len(obstacles) == 1 else 'those'}, or pass engine='recursion'."
        )
    else:
        reason = f"engine={name!r} was given"
    engine = names[name](setup)
    engine.reason = reason
    return engine


def _cannot_honour(engine: str, obstacles: list[str]) -> str:
    return f"engine={engine!r} cannot honour {' and '.join(obstacles)} as given"


def _against_per_tensor(setup: Setup[FormOptions]) -> list[str]:
    matrix = ["hessian"] if setup.options.structure(setup.size) != "diagonal" else []
    return matrix + setup.options.about_the_recursion() + setup.needs_flat


def _against_quasi_newton(setup: Setup[FormOptions]) -> list[str]:
    gain = [] if all(group["auto_lr"] for group in setup.groups) else ["lr"]
    directions = ["directions"] if setup.options.directions else []
    return gain + directions + setup.options.about_the_recursion()


def _against_sampling(setup: Setup[FormOptions]) -> list[str]:
    """The trust region and CMA-ES choose their own points, and keep a d × d matrix."""
    options = setup.options
    given = {
        "eps": not all(group["auto_eps"] for group in setup.groups),
        "eps_decay": options.eps_decay,
        "samples": options.samples,
        "project": setup.project is not None,
        "hessian": options.structure(setup.size) != "full",
    }
    return _against_quasi_newton(setup) + [name for name, value in given.items() if value]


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
    "hinge": Rule(_against_hinge, _hinged, "a floor and a penalty were given"),
    "pools": Rule(_against_per_tensor, _long_diagonal, "there are too many elements to probe each"),
    "sweeps": Rule(_against_quasi_newton, lambda setup: not _long_diagonal(setup)),
    "layers": Rule(lambda setup: [], lambda setup: True, "it is the only method"),
    "recursion": Rule(lambda setup: [], lambda setup: True, "it is the only method"),
    # These run only if they are named. "sweeps" switches between them.
    "trust_region": Rule(_against_sampling, lambda setup: False),
    "cmaes": Rule(_against_sampling, lambda setup: False),
    "quasi_newton": Rule(_against_quasi_newton, lambda setup: False),
}
_SYNONYMS = {"pools": ("per_tensor",)}


# During a run


@dataclass(eq=False)
class SweepsState(QuasiNewtonState):
    """The quasi-Newton fields lie idle while there is a trust region."""

    region: Region | None = later()
    strategy: CMAES | None = later()
    leads: bool = omitted(False)  # whether CMA-ES has found a lower point in this turn
    turn: int = omitted(0)  # queries since CMA-ES last ended
    turns: int = omitted(0)  # that CMA-ES has had
    restarts: int = omitted(0)  # steps in a row that restarted a trust region asked for by name

    @property
    def region_waits(self) -> bool:
        """Whether CMA-ES takes the steps."""
        converged = self.region is not None and self.region.converged
        return self.strategy is not None and (self.leads or converged)


class Sweeps(Engine[FormOptions, SweepsState]):
    """The trust region on a small, fixed function, in turns with CMA-ES; else quasi-Newton."""

    name, algorithm = "sweeps", "quasi_newton"
    lands_safely = True

    def __init__(self, setup: Setup[FormOptions]) -> None:
        self._quasi_newton = QuasiNewton(setup)
        super().__init__(setup)
        self._ruled_out = ""  # why there can be no trust region
        if setup.size > _LARGEST_REGION:
            self._ruled_out = f"the trust region takes at most {_LARGEST_REGION} elements"
        elif obstacles := _against_sampling(setup):
            self._ruled_out = _cannot_honour("trust_region", obstacles)
        elif self.space.dtype != torch.float64:
            self._ruled_out = "the trust region needs float64, which this device lacks"

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return self._quasi_newton.space

    def fresh(self) -> SweepsState:
        return SweepsState(**vars(self._quasi_newton.fresh()))

    def hessian(self, state: SweepsState) -> Curvature[Any]:
        return state.hessian

    def can_go_stale(self, state: SweepsState) -> bool:
        return state.region is None

    def is_searching(self, state: SweepsState) -> bool:
        return state.leads  # The best point of CMA-ES can stand for many generations.

    def advance(self, step: Step, state: SweepsState) -> None:
        begun = bool(state.cycle.radius)  # whether quasi-Newton has taken a step
        noisy_or_changing = begun and bool(state.cycle.unsettled or state.cycle.noise)
        if step.probe.settled():  # Nothing is left to lower, so the algorithm stays.
            step.reason = "the closure is at its floor"
            if state.region is not None or not (self._ruled_out or begun):
                step.run.algorithm = "cmaes" if state.region_waits else "trust_region"
        elif state.region is not None:
            state.region, sampler = draft(state.region), Sampler(step)
            if self._leaves_region(sampler, state):
                self._quasi_newton.advance(step, state)
            else:
                _take_turn(sampler, state)
        elif self._ruled_out or noisy_or_changing:
            step.reason = self._ruled_out or "the closure is noisy or changing"
            self._quasi_newton.advance(step, state)
        else:
            step.reason = "the closure has stayed the same" if begun else "there are few elements"
            _begin_region(Sampler(step), state)

    def _leaves_region(self, sampler: Sampler, state: SweepsState) -> bool:
        """If the trust region cannot go on, forget it and prepare the quasi-Newton method."""
        step, region = sampler.step, state.region
        assert region is not None
        if region.noise and region.stalled > _NOISY_PATIENCE * fitted_count(sampler.size):
            step.reason = "noise hides any further progress from the surrogate"
            vars(state).update(vars(self.fresh()))
        elif change := self._ruled_out or trust_region.what_changed(sampler, region):
            step.reason = change
            vars(state).update(vars(self.fresh()))
            # A closure that changes again and again must not get a new region each time.
            wait = step.run.steps if region.age < _LASTING else 0
            state.cycle.unsettled = min(FIRST_WAIT + 1 + wait, LONGEST_WAIT)
        return state.region is None


def _begin_region(sampler: Sampler, state: SweepsState) -> None:
    state.region = trust_region.begin(sampler)
    _end_region_step(sampler, state)


def _end_region_step(sampler: Sampler, state: SweepsState) -> None:
    assert state.region is not None
    sampler.step.run.algorithm = "trust_region"
    trust_region.move(sampler, state.region, state.region.shape.norm(dim=1))
    if (matrix := trust_region.hessian(sampler, state.region)) is not None:
        state.hessian = Full(matrix)


def _take_turn(sampler: Sampler, state: SweepsState) -> None:
    """A step of the trust region or of CMA-ES. Both move the region's centre.

    A slow region goes on beside CMA-ES until that overtakes it, so the loss keeps falling.
    """
    step, region = sampler.step, state.region
    assert region is not None
    _start_or_end_cmaes(sampler, state)
    if state.strategy is not None:
        _cmaes_generations(sampler, state)
    if state.strategy is not None and state.region_waits:
        step.run.algorithm = "cmaes"
        step.reason = "the trust region " + ("has converged" if region.converged else "is slow")
        trust_region.move(sampler, region, state.strategy.deviations())
    else:
        trust_region.advance(sampler, region)
        _end_region_step(sampler, state)
    state.turn += step.probe.queries


def _start_or_end_cmaes(sampler: Sampler, state: SweepsState) -> None:
    """It goes on to convergence if it finds a lower point within its turn."""
    region, strategy = state.region, state.strategy
    assert region is not None
    length = _CMAES_TURN * (sampler.size + 1) * _TURN_GROWTH**state.turns
    if strategy is None:
        slow = state.turn >= _REGION_TURNS * length
        if sampler.size and not region.noise and (region.converged or slow):
            # A wide start can find another minimum, but one at the region's own scale is quicker
            # to overtake a slow region. So they alternate.
            narrow = state.turns % 2 and not region.converged
            widths = region.shape.norm(dim=1) if narrow else cmaes.deviations(sampler, region.sizes)
            state.strategy = cmaes.begin(sampler, region.centre, widths)
        return
    if region.noise:
        sampler.step.reason = "the closure has become noisy"
    elif cmaes.is_finished(sampler, strategy):
        sampler.step.reason = "CMA-ES has converged or stagnated"
    elif not state.leads and strategy.generation * strategy.count >= length:
        sampler.step.reason = "CMA-ES found no lower point"
    else:
        return
    region.converged |= state.leads  # Its samples lie elsewhere, so it must start again.
    state.strategy, state.leads, state.turn, state.turns = None, False, 0, state.turns + 1


def _cmaes_generations(sampler: Sampler, state: SweepsState) -> None:
    """A step's worth, or just one while the trust region is still going on."""
    step, region, strategy = sampler.step, state.region, state.strategy
    assert region is not None and strategy is not None
    count = trust_region.queries_per_step(sampler)
    while step.probe.queries < count and not cmaes.is_finished(sampler, strategy):
        strategy, points, losses = cmaes.generation(sampler, strategy)
        margin = 0.0 if state.leads else rounding_floor(step, region.loss)
        state.leads |= region.move_to_best(points, losses, margin)
        if not state.region_waits:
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
        if region is None or trust_region.what_changed(sampler, region):
            state.restarts += 1
            _begin_region(sampler, state)
        else:
            state.region, state.restarts = region, 0
            trust_region.advance(sampler, region)
            _end_region_step(sampler, state)

    def concern(self, before: SweepsState, after: SweepsState) -> str:
        if before.restarts < _RESTARTS_IN_A_ROW <= after.restarts:
            return (
                "engine='trust_region' needs one fixed function, but the closure or the parameters "
                "change between steps, so it keeps starting again. On minibatches, drop engine."
            )
        return ""


class HingeOrSGD(Hinge):
    """The hinge method, or ZOSGD if there is no penalty, or no floor in reach."""

    def advance(self, step: Step, state: HingeState) -> None:
        count = state.count
        if state.handed_over:
            step.run.algorithm, step.reason = "zosgd", self._why_sgd(state)
            samples, zeros = min(_SGD_SAMPLES, step.space.size), [0.0] * len(step.groups)
            central = stencils.SLOPES["central"]
            sgd_step(step, state, central, self.options.samples or samples, zeros, zeros)
            return
        super().advance(step, state)
        if state.count > count and state.count.bit_count() == 1:
            _review_floor(state)

    def _why_sgd(self, state: HingeState) -> str:
        if state.count:
            return "the floor is out of reach"
        correlated = "" if self.directions.white else "blurred directions give no Hessian, and "
        return f"{correlated}the hinge method needs both a floor and a penalty"


def _review_floor(state: HingeState) -> None:
    """Each time the run doubles: hand over if its later half came no nearer to the floor."""
    unseen = state.count >= max(_FIRST_COMPARISON, 2 * (state.floored_at or 0), 2 * state.neared_at)
    state.handed_over = unseen and state.excess > _FALLING * state.earlier
    state.earlier = state.excess
    if state.handed_over:
        state.memory = None


class GuidedOrProbing(Guided):
    """Guided steps for a closure that returns `cross_entropy`; else node perturbation."""

    def advance(self, step: Step, state: Any) -> None:
        probe = step.probe
        assert isinstance(probe, LayerProber)
        if state.guided and self._try_guided(step, probe, state):
            return
        self.observe(probe, state)
        scored, state.guided = probe.returns_cross_entropy(), False
        if scored and step.run.steps >= state.next_survey:
            probe.forget()
            if self._try_guided(step, probe, state):
                return
            self.observe(probe, state)
        step.reason = state.obstacle if scored else str(NotCrossEntropy())
        self.advance_observed(step, probe, state)

    def needs_guidance(self, probe: LayerProber) -> bool:
        """Whether probing would learn so little that it deserves a warning."""
        return probe.classes > WIDEST

    def _try_guided(self, step: Step, probe: LayerProber, state: GuidedState) -> bool:
        """False if the step must probe instead."""
        try:
            state.guide = self.guided_step(step, probe, state.guide)
        except NotCrossEntropy:
            return False
        except Misfit as misfit:
            if self.needs_guidance(probe) and not state.obstacle:
                checks.warn(_UNGUIDED.format(misfit))
            state.guide, state.obstacle = None, str(misfit)
            state.next_survey = _SURVEY_GROWTH * step.run.steps + _SURVEY_WAIT
            return False
        step.run.algorithm, state.guided, state.obstacle = "guided", True, ""
        step.reason = "the closure returns torch_zo.cross_entropy"
        if self.comparable_losses:
            self._review_progress(step, state)
        return True

    def _review_progress(self, step: Step, state: GuidedState) -> None:
        """Each time the run doubles: hand over if the loss has levelled off with layers unused.

        Beside a residual stream, probing would reach few more layers, and learn far less.
        """
        guide = state.guide
        if guide is None or guide.updates.bit_count() != 1 or not guide.recent:
            return
        drift.review(guide, step.run.first_loss)
        unused = any(layer.primary and layer.name not in guide.tuned for layer in self.layers)
        level = (
            guide.updates >= _FIRST_COMPARISON and guide.recent / 2 > _FALLING * guide.earlier > 0
        )
        state.guide = replace(guide, recent=0.0, earlier=guide.recent, jitter=0.0)
        if level and unused and not guide.has_stream:
            state.guide, state.guided, state.next_survey = None, False, math.inf
            state.obstacle = "the linked layers have learned what they can, and others are left"
