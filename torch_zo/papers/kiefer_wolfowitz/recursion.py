"""What AKW and KWNewton share: slopes, the burn-in, and the sums behind an interval."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ...core import curvature
from ...core.engine import Engine, Setup
from ...core.perturb.space import UpdateOverflow
from ...core.probing.slopes import measure_slopes
from ...core.state.groups import Group
from ...core.state.records import later, omitted
from ...core.state.run import Average, Run
from ...core.step import Step
from ..first_order.gains import calibrated_slopes
from ..first_order.options import InferenceOptions
from . import balance, bandwidth, plugin, random_scaling
from .warm_up import WarmUp, is_warm, safe_size

# Chosen: coordinates a step in a calibrated run. More of them allow a larger gain, so iterates
# decorrelate sooner.
_SAMPLES = 10
# Chosen: above this many elements, ten coordinates gain too little for their cost.
_SEVERAL_UP_TO = 4096
# Chosen: calibration averages 8 measurements, and one more for each 8 steps up to 200, so that
# its own noise fades from the gain.
_FIRST_MEMORY, _STEPS_PER_MEMORY, _LONGEST_MEMORY = 8.0, 8, 200.0
# Derived: a second difference of size h has bias h² and noise 1/(h√n), which n^(-1/6) balances.
_HESSIAN_DECAY = 1 / 6
# Chosen: the first count at which two halves of the run hold enough slopes to compare.
_FIRST_COMPARISON = 32
# Chosen: slopes still shrink if the earlier half's squares exceed the later's by this factor,
# plus an allowance for chance that falls as 1/√count.
_SHRINKING, _CHANCE = 1.3, 12
# Chosen: the burn-in lasts beyond the last sign of shrinking slopes, by twice the run so far, or at
# most 200 steps for each element.
_DRIFT_FACTOR, _DRIFT_PER_ELEMENT = 2, 200
# Chosen: a calibrated step clips slopes at three times their root mean square. The limit grows as
# √(1 + count/50), so the bias of clipping vanishes.
_USUAL_SLOPES, _HOLD = 3.0, 50


@dataclass(eq=False, kw_only=True)
class Observations(WarmUp):
    """Calibration, and sums over the steps since the burn-in ended."""

    count: int = 0
    directions: int = 0
    squares: float = 0.0  # the sum of the squared slopes
    early_squares: float = 0.0  # that sum when `count` was last a power of two
    settled: int | None = None  # the step at which the automatic burn-in ends
    plugin: "plugin.Sums | None" = omitted()
    scaling: random_scaling.Sums | None = omitted()
    gradients: balance.Sums | None = later()
    span: float = omitted(0.0)  # the least size of a Hessian probe, where the loss has kinks
    widest: float = omitted(0.0)  # the largest such size so far


Settings = TypeVar("Settings", bound=InferenceOptions)
State = TypeVar("State", bound=Observations)


class KieferWolfowitzRecursion(Engine[Settings, State]):
    """Measures and observes a gradient. A method supplies the move and the estimate."""

    def __init__(self, setup: Setup[Settings]) -> None:
        super().__init__(setup)
        declared, space = self.options.projections or (), self.space
        if any(len(row) != space.size for row in declared):
            raise ValueError(f"Each row of projections needs {space.size} entries, one an element.")
        self.projections = space.zeros(0).new_tensor(declared).view(-1, space.size)
        if self.keeps_hessian:
            self.directions.require_white("A Hessian estimate")
            advice = "Use AKW(inference='random_scaling'), which needs O(d) memory."
            curvature.check_fits("A finite-difference Hessian", space.size, space, advice)

    @abstractmethod
    def move(self, step: Step, state: State, gradient: Tensor, curvature: float) -> None:
        """Plan the update. The inverse of `curvature` is the best gain without noise."""

    @abstractmethod
    def estimate(self, run: Run, iterate: Tensor) -> Tensor:
        """Return the point that intervals are centred on."""

    def memory(self, run: Run, state: State, groups: list[Group]) -> float:
        """Return how many steps the iterates stay correlated, if calibration has measured it."""
        return 0.0

    @property
    def keeps_hessian(self) -> bool:
        """True if each step samples a block of the Hessian."""
        return self.options.inference == "plugin"

    def advance(self, step: Step, state: State) -> None:
        if (step.auto_lr or step.auto_eps) and not is_warm(step, state):
            if state.searches:
                self._short_step(step, state)
            return
        memory = min(_FIRST_MEMORY + state.count / _STEPS_PER_MEMORY, _LONGEST_MEMORY)
        stencil = self.options.stencil()
        measured = calibrated_slopes(step, state, stencil, self._samples(step), memory)
        if measured is not None:
            slopes, curvature = measured
            gradient = slopes.gradient(step)
            share = _trusted_share(state, slopes.square) if step.auto_lr else 1.0
            self._observe(step, state, gradient, slopes.square)
            self.move(step, state, gradient if share == 1 else share * gradient, curvature)

    def conclude(self, step: Step, state: State) -> None:
        if state.scaling is not None and state.count and step.run.eps:
            estimate = self.with_projections(self.estimate(step.run, step.dense.planned()))
            state.scaling = random_scaling.extend(state.scaling, estimate, state.count)

    def with_projections(self, estimate: Tensor) -> Tensor:
        """Return the estimate, followed by its declared projections."""
        declared = self.projections
        return torch.cat([estimate, declared @ estimate]) if len(declared) else estimate

    def emptied(self, state: State) -> State:
        """Set the state's sums to those of no step, and return it."""
        state.count, state.directions, state.squares, state.early_squares = 0, 0, 0.0, 0.0
        state.gradients = None
        if self.keeps_hessian:
            state.plugin = plugin.fresh(self.space)
        if self.options.inference:
            state.scaling = random_scaling.fresh(self.space, len(self.projections))
        return state

    def noise_curvature(self, step: Step, state: State) -> float:
        """Return the inverse of a gain that is stable even if each step sees a single observation.

        Its gradient is then √d times too long, and that of m directions √(d/m) times longer still.
        """
        steepest = min(state.scales.steepest, state.scales.trace)
        return 2 * step.space.size * steepest / self._samples(step)

    def _short_step(self, step: Step, state: State) -> None:
        """Take a short step, while the scales are in doubt."""
        space, reach = step.dense, safe_size(step, state.scales)
        sizes = step.sizes(reach / step.directions.variance**0.5, state.scales.least)
        slopes = measure_slopes(step, sizes, self.options.stencil(), self._samples(step))
        gradient = slopes.gradient(step)
        self._observe(step, state, gradient, slopes.square)
        length = float(gradient.norm()) / space.size**0.5
        gain = reach / max(length, reach * state.scales.trace) if length else 0.0
        space.plan(space.origin - space.spread(step.rates(gain)) * gradient)

    def _samples(self, step: Step) -> int:
        size = step.space.size
        usual = min(size, _SAMPLES) if step.auto_lr and size <= _SEVERAL_UP_TO else 1
        return self.options.samples or usual

    def _observe(self, step: Step, state: State, gradient: Tensor, square: float) -> None:
        """Add this step's gradient to the sums, and sample the Hessian if one is kept."""
        burnt_in = step.run.steps in (self.options.burn_in, state.settled)
        if burnt_in or self._still_converging(step, state):
            self.emptied(state)
            if self.options.averaging:
                step.run.average = Average.empty(step.space)
        state.count += 1
        state.directions += self._samples(step)
        state.squares += square
        if self.options.inference:
            state.gradients = balance.extend(state.gradients, gradient, square)
        if state.plugin is not None:
            sums = self._sample_hessian(step, state, state.plugin)
            state.plugin = replace(sums, gram=sums.gram.addr(gradient, gradient))
            if not square < step.space.largest:
                raise UpdateOverflow

    def _sample_hessian(self, step: Step, state: State, sums: plugin.Sums) -> plugin.Sums:
        usual, options = self._hessian_size(step), self.options
        size = max(usual, state.span)
        if state.span > (earlier := state.widest or usual):
            # A probe across a kink gives 1/size, so one short early probe would outweigh hundreds.
            sums, state.widest = plugin.discounted(sums, earlier / state.span), state.span
        if options.hessian_samples:
            sums, second_differences = plugin.sample_pairs(
                step, sums, size, options.hessian_samples
            )
        else:
            block, long = options.hessian_block, bool(state.span)
            sums, second_differences = plugin.sample_hessian(step, sums, size, block, centred=long)
        if step.auto_eps and second_differences:
            state.span = bandwidth.after(step, state.span, usual, second_differences)
        return sums

    def _hessian_size(self, step: Step) -> float:
        """Return the size of a Hessian probe.

        Second differences need a larger one than slopes, so it decays more slowly.
        """
        decay, size = self.options.eps_decay, max(step.run.eps) * step.space.size**0.5
        return size * (step.run.steps + 1) ** (decay - min(decay, _HESSIAN_DECAY))

    def _still_converging(self, step: Step, state: State) -> bool:
        """True while the automatic burn-in goes on.

        Whenever the count doubles, it tests if slopes are still shrinking.
        """
        count, steps = state.count, step.run.steps
        wanted = self.options.burn_in is None and step.auto_lr
        if not (wanted and (self.options.inference or self.keeps_hessian)):
            return False
        if count < _FIRST_COMPARISON or count & (count - 1):
            return False
        early, state.early_squares = state.early_squares, state.squares
        shrinking = bool(early > (_SHRINKING + _CHANCE / count**0.5) * (state.squares - early))
        if shrinking:
            state.settled = steps + min(_DRIFT_FACTOR * steps, _DRIFT_PER_ELEMENT * step.space.size)
        return shrinking


def _trusted_share(state: Observations, square: float) -> float:
    """Return the share to follow of a gradient whose slopes have this mean square.

    Where curvature grows with the slope, as under exp, a whole step on a rare steep observation
    would overshoot to a yet steeper place.
    """
    usual = max(state.squares / max(state.count, 1), state.scales.slope * state.scales.slope)
    most = _USUAL_SLOPES**2 * usual * (1 + state.count / _HOLD)
    return (most / square) ** 0.5 if square > most > 0 else 1.0
