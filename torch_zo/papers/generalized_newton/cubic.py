"""Cubic-regularized Newton steps (CRZON).

Pachal et al., "Generalized Random Direction Newton Algorithms for Stochastic Optimization".

    θ ← θ + argmin over s of ĝᵀs + ½sᵀH̄s + (α/6)‖s‖³.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...core import curvature
from ...core.calibration.tracking import probe_sizes, track
from ...core.curvature import Curvature
from ...core.engine import Engine, Setup
from ...core.perturb.space import UpdateOverflow
from ...core.step import Step
from ...directions import noise
from ..newton import running_hessian
from ..newton.options import CubicOptions
from ..newton.running_hessian import HessianState, isotropic
from ..newton.sampling import Sample, measure_curvature
from .cubic_model import cubic_step

# Chosen: the most directions by default. A cubic step trusts its model, so one is too few.
_SAMPLES = 8
# Chosen: α never falls so low that a step could exceed about this many probe lengths.
_LONGEST_STEP = 100
# Chosen: the first α, and the largest, as multiples of that least one.
_FIRST_ALPHA, _LARGEST_ALPHA = 10, 1e6
# Chosen: α halves at each step and grows by 8 at each rejection, so about one trial in four fails.
_EASING, _TIGHTENING = 2, 8
# Chosen: after this many rejections the gradient is more likely at fault than α.
_TRIALS = 3


@dataclass(eq=False, kw_only=True)
class CubicState(HessianState):
    """H̄, the adapted α (zero at first), and the iterate picked at random so far."""

    alpha: float = 0.0
    picked: Tensor


class CubicRecursion(Engine[CubicOptions, CubicState]):
    """Algorithm 1 of Pachal et al., with α given or adapted."""

    algorithm = "cubic_newton"

    def __init__(self, setup: Setup[CubicOptions]) -> None:
        super().__init__(setup)
        options, usual = self.options, min(setup.size + 1, _SAMPLES)
        counts = options.samples or usual, options.hessian_samples or usual
        self.design = running_hessian.design(setup, *counts)

    def fresh(self) -> CubicState:
        estimate = curvature.identity("full", self.options.rank, self.space)
        return CubicState(hessian=estimate, picked=self.space.zeros(self.space.size))

    def hessian(self, state: CubicState) -> Curvature[Any]:
        return state.hessian

    def random_iterate(self, state: CubicState) -> Tensor | None:
        """Return the paper's output, flat; None before the first update."""
        if not self.options.keep_random_iterate:
            raise RuntimeError("No iterate is kept. Construct with keep_random_iterate=True.")
        return state.picked if state.updates else None

    def advance(self, step: Step, state: CubicState) -> None:
        if not track(step, state):
            return
        space, alpha = step.dense, self.options.alpha
        sample = measure_curvature(step, probe_sizes(step, state), isotropic(space), self.design)
        running_hessian.learn(step, state, self.options, sample)
        if not sample.gradient.isfinite().all():
            raise UpdateOverflow
        if alpha is None:
            _adaptive_move(step, state, sample)
        else:
            if isinstance(alpha, tuple):
                alpha = alpha[min(step.run.steps, len(alpha) - 1)]
            move = cubic_step(sample.gradient, state.hessian.to_dense(), alpha)
            space.plan(space.origin + space.spread(step.rates(1.0)) * move)

    def conclude(self, step: Step, state: CubicState) -> None:
        draw = noise.uniform(step.space.key(noise.SELECTION))
        if self.options.keep_random_iterate and draw * state.updates < 1:
            state.picked = step.dense.unscaled(step.dense.planned()).clone()


def _adaptive_move(step: Step, state: CubicState, sample: Sample) -> None:
    """Raise α until the model's step lowers the loss (as in Cartis, Gould and Toint's ARC)."""
    space, gradient, loss = step.dense, sample.gradient, step.probe.centre()
    hessian, reach = state.hessian.to_dense(), _LONGEST_STEP * (sample.size * space.size**0.5)
    least = float(hessian.norm() / reach + gradient.norm() / reach**2)
    alpha = max(state.alpha / _EASING or _FIRST_ALPHA * least, least)
    rates = step.rates(state.progress.share)
    for _ in range(_TRIALS if any(rates) and 0 < alpha < math.inf else 0):
        move = cubic_step(gradient, hessian, alpha)
        gain = loss - step.probe.point(space.confine(space.origin + move))
        if gain > 0:
            space.plan(space.origin + space.spread(rates) * move)
            # A full Newton step gains half of what its first-order term promises.
            state.progress = state.progress.after(loss, 2 * max(rates) * gain, 1.0)
            break
        alpha *= _TIGHTENING
    state.alpha = min(alpha, _LARGEST_ALPHA * least)
