"""The stochastic Newton step that the second-order papers share. They differ in how they sample Ĥ.

It is recursion 10 of Zhu, "Hessian Estimation via Stein's Identity in Black-Box Problems":

    H̄ ← H̄ − w(H̄ − Ĥ),   θ ← θ − a · f(H̄)⁻¹ĝ,   where f makes H̄ positive definite.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...core.calibration.scales import LINEAR_CURVATURE
from ...core.calibration.tracking import probe_sizes, track
from ...core.curvature import Curvature, Metric
from ...core.curvature.base import PositiveMap
from ...core.curvature.full import Full
from ...core.engine import Engine, Setup
from ...core.probing import stencils
from ...core.state.records import later
from ...core.step import Step
from ...directions import noise
from . import hessian_noise, running_hessian, warm_start
from .options import NewtonOptions, WarmGains
from .positive import positive_map
from .running_hessian import HessianState, isotropic
from .sampling import Sample, measure_curvature

# Chosen: the papers' ε, which they leave open. Less amplifies noise, and more hides curvature.
_PAPER_DAMPING = 1e-3
# Chosen: a full Hessian up to this size is cheap enough to decompose at every step.
_ALWAYS_DECOMPOSED = 64
# Chosen: above it, the gap is d over twice the samples, but at least d over this.
_LONGEST_DIVISOR = 64
# Chosen: the curvature along a step is at least this share of what H̄ predicts, since one batch can
# be flatter than the next.
_TRUST_IN_ESTIMATE = 0.5
# Derived: the noise of f₊ − 2f₀ + f₋, over that of one loss.
_SECOND_DIFFERENCE_NOISE = 6**0.5

Settings = TypeVar("Settings", bound=NewtonOptions)


@dataclass(eq=False, kw_only=True)
class NewtonState(HessianState):
    """H̄, and Σ = f(H̄) as of its latest refresh."""

    metric: Metric
    watch: hessian_noise.Watch | None = later()


class NewtonRecursion(Engine[Settings, NewtonState]):
    """Zhu's recursion 10, from isotropic probes with the stencils that the options name."""

    # Chosen: the default damping, as a share of the mean curvature. A gradient from isotropic
    # directions has noise in every eigendirection, which a weaker damping would amplify.
    relative_damping = 1.0
    # Whether the paper's step already uses the Hessian sample of the same step.
    newest_hessian = False

    def __init__(self, setup: Setup[Settings]) -> None:
        super().__init__(setup)
        count = self.options.samples or 1
        self.design = running_hessian.design(setup, count, count)
        self._exact = running_hessian.is_exact(self.design)
        self._maximize = setup.groups[0]["maximize"]

    def fresh(self) -> NewtonState:
        estimate = running_hessian.initial(self.options, self.space, self._maximize)
        given = self.options.initial_hessian is not None
        mapping = self._positive_map(estimate, 0) if given else torch.abs
        return NewtonState(hessian=estimate, metric=estimate.metric(mapping))

    def hessian(self, state: NewtonState) -> Curvature[Any]:
        return state.hessian

    def advance(self, step: Step, state: NewtonState) -> None:
        if gains := self.options.warm_gains:
            step.first = self.options.warm_start
            if step.run.steps < step.first:
                warm_start.advance(step, WarmGains(*gains))
                return
        if track(step, state):
            self.iterate(step, state)

    def iterate(self, step: Step, state: NewtonState) -> None:
        """Take one step of the recursion itself."""
        sizes = probe_sizes(step, state)
        sample = measure_curvature(step, sizes, isotropic(step.space), self.design)
        sigma = self.learn(step, state, sample)
        self.descend(step, state, sigma.solve(sample.gradient))

    def concern(self, before: NewtonState, after: NewtonState) -> str:
        was, now = (bool(state.watch and state.watch.swamped) for state in (before, after))
        return hessian_noise.WARNING if now and not was else ""

    def metric(self, step: Step, state: NewtonState) -> Metric:
        """Return Σ, which is a multiple of I during the warm start."""
        if step.run.steps >= self.options.warm_start:
            return state.metric
        level = _level(state.hessian) if self.options.recursion == "adaptive" else 1.0
        return isotropic(step.space, level**0.5)

    def learn(self, step: Step, state: NewtonState, sample: Sample) -> Metric:
        """Update H̄ and, when it is due, Σ. Returns the Σ for this step's update.

        That is the Σ from before the sample, as in Zhu's recursion, unless none was measured yet.
        """
        before, old, updates = self.metric(step, state), state.hessian, state.updates
        running_hessian.learn(step, state, self.options, sample, self._exact)
        if self.options.recursion == "paper":
            weight = running_hessian.sample_weight(self.options, updates)
            new, signs = state.hessian, self._signs
            state.watch = hessian_noise.watched(step, state.watch, old, new, signs, weight, updates)
        if updates % self._refresh_interval(state) == 0:
            state.metric = state.hessian.metric(self._positive_map(state.hessian, updates))
        newest = self.newest_hessian if self.options.recursion == "paper" else not updates
        return self.metric(step, state) if newest else before

    def descend(self, step: Step, state: NewtonState, direction: Tensor) -> None:
        """θ ← θ − a · direction. A calibrated a comes from a parabola along the direction."""
        space, gain = step.dense, 0.0
        length = float(direction.norm()) / space.size**0.5 if step.auto_lr else 0.0
        if 0 < length < math.inf:
            size = state.scales.eps * step.run.backoff / length
            if space.constrained:
                direction = (space.origin - space.confine(space.origin - size * direction)) / size
            slope, curvature = _parabola(step, state, direction, size)
            gain = state.progress.share * max(slope, 0.0) / curvature if curvature else 0.0
            gain = min(gain, size) if state.scales.levelled else gain
            predicted = max(step.rates(gain)) * slope
            state.progress = state.progress.after(step.probe.loss, predicted, 1.0)
        space.plan(space.origin - space.spread(step.rates(gain)) * direction)

    @cached_property
    def _signs(self) -> Tensor:
        return noise.values(0, 0, self.space.size, None, self.space.device).to(self.space.dtype)

    def _refresh_interval(self, state: NewtonState) -> int:
        """Return the steps between decompositions, so that a full Hessian costs O(d²) a step."""
        size, divisor = self.space.size, min(2 * self.design.curvature_count, _LONGEST_DIVISOR)
        costly = isinstance(state.hessian, Full) and size > _ALWAYS_DECOMPOSED
        return self.options.refresh or (math.ceil(size / divisor) if costly else 1)

    def _positive_map(self, estimate: Curvature[Any], updates: int) -> PositiveMap:
        name, damping = self.options.positive or "sqrt", self.options.damping
        if damping is None and self.options.recursion == "paper":
            damping = _PAPER_DAMPING
        if damping is None:
            damping = (self.relative_damping * _level(estimate)) ** (2 if name == "sqrt" else 1)
        return positive_map(name, damping / (updates + 1) ** self.options.damping_decay)


def _level(estimate: Curvature[Any]) -> float:
    return float(estimate.diagonal().abs().mean()) or 1.0


def _parabola(
    step: Step, state: NewtonState, direction: Tensor, size: float
) -> tuple[float, float]:
    """Return the slope along `direction`, and a curvature that is safe to divide it by."""
    lines = step.probe.lines(direction.unsqueeze(0), size, (0, 1, -1))
    (slope,) = stencils.apply(stencils.SLOPES["central"], lines, size)
    (curvature,) = stencils.apply(stencils.CURVATURES["central"], lines, size**2)
    expected = _TRUST_IN_ESTIMATE * abs(float(direction @ state.hessian.times(direction)))
    # Within its own noise a second difference can be as small as it likes, and the step as long.
    unreadable = _SECOND_DIFFERENCE_NOISE * state.scales.noise / size**2
    return slope, max(abs(curvature), expected, unreadable, LINEAR_CURVATURE * abs(slope) / size)
