"""ZO-AdaMM, the baseline of Zhu's HARP paper: AMSGrad on a two-point gradient ĝ.

m ← β₁m + (1 − β₁)ĝ,   v ← β₂v + (1 − β₂)ĝ²,   v̂ ← max(v̂, v),   θ ← θ − a·m/√v̂.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.calibration.tracking import Calibration
from ...core.engine import Engine, Setup
from ...core.perturb.dense import DenseSpace
from ...core.perturb.moments import Adaptation, MomentSpace
from ...core.perturb.space import SMALL, Space
from ...core.step import Step
from .gains import calibrated_slopes, descent_rates
from .options import AdaMMOptions


@dataclass(frozen=True, eq=False)
class Moments:
    """m, v and v̂, flat. A streamed run changes them in place, when it commits a step."""

    mean: Tensor
    square: Tensor
    peak: Tensor


@dataclass(eq=False, kw_only=True)
class AdaMMState(Calibration):
    """Calibration, and the moments."""

    moments: Moments


class AdaMMRecursion(Engine[AdaMMOptions, AdaMMState]):
    """AMSGrad on the two-point gradient, streamed if the model is large."""

    algorithm = "zoadamm"

    def make_space(self, setup: Setup[AdaMMOptions]) -> Space:
        if setup.size > SMALL and not (setup.needs_flat or setup.sharded):
            return MomentSpace(setup.params, setup.owners)
        return setup.dense()

    @cached_property
    def batch_space(self) -> Space:
        space = self.space
        return (
            space if isinstance(space, DenseSpace) else DenseSpace(space.params, space.owners, None)
        )

    @torch.inference_mode(False)  # A later step may change them outside that mode.
    def fresh(self) -> AdaMMState:
        zeros = self.space.zeros(self.space.size)
        return AdaMMState(moments=Moments(zeros, zeros.clone(), zeros.clone()))

    def advance(self, step: Step, state: AdaMMState) -> None:
        measured = calibrated_slopes(step, state, self.options.stencil(), self.options.samples or 1)
        if measured is None:
            return
        slopes, curvature = measured
        if isinstance(step.space, MomentSpace):
            betas, old = [group["betas"] for group in step.groups], state.moments
            moments = old.mean, old.square, old.peak
            adaptation = Adaptation(
                slopes.directions, slopes.weights, slopes.widths, betas, moments
            )
            mean_spread = step.space.spread(adaptation) if step.auto_lr else 0.0
            step.space.adapt(adaptation, descent_rates(step, state, slopes, curvature, mean_spread))
            return
        space, old, gradient = step.dense, state.moments, slopes.gradient(step)
        first, second = (space.spread([g["betas"][i] for g in step.groups]) for i in (0, 1))
        mean = first * old.mean + (1 - first) * gradient
        square = second * old.square + (1 - second) * gradient.square()
        with torch.inference_mode(False):  # A streamed step may follow, and change them in place.
            mean, square = (
                each.clone() if each.is_inference() else each for each in (mean, square)
            )
            state.moments = Moments(mean, square, torch.maximum(old.peak, square))
        spread = state.moments.peak.sqrt()
        # Calibrated, the step is SGD's on average, and the moments only shape it.
        rates = descent_rates(step, state, slopes, curvature, float(spread.mean()))
        spread = spread.clamp(min=torch.finfo(spread.dtype).tiny)
        space.plan(space.origin - space.spread(rates) * mean / spread)
