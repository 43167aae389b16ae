"""ZOAdaMM's step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...measure.step import Step
from ...tuning.calibration import Calibration
from ..base import Engine
from ..first_order_options import AdaMMOptions
from .first_order import calibrated_slopes, descent_rates


@dataclass(frozen=True, eq=False)
class Moments:
    """m, v and v̂, flat."""

    mean: Tensor
    square: Tensor
    peak: Tensor


@dataclass(eq=False, kw_only=True)
class AdaMMState(Calibration):
    """Calibration, and the moments."""

    moments: Moments


class AdaMMRecursion(Engine[AdaMMOptions, AdaMMState]):
    """AMSGrad on the two-point gradient."""

    name = "recursion"

    def fresh(self) -> AdaMMState:
        zeros = self.space.zeros(self.space.size)
        return AdaMMState(moments=Moments(zeros, zeros.clone(), zeros.clone()))

    def advance(self, step: Step, state: AdaMMState) -> None:
        measured = calibrated_slopes(step, state, self.options.stencil(), self.options.samples or 1)
        if measured is None:
            return
        slopes, curvature = measured
        space, old, gradient = step.dense, state.moments, slopes.gradient(step)
        first, second = (space.spread([g["betas"][i] for g in step.groups]) for i in (0, 1))
        mean = first * old.mean + (1 - first) * gradient
        square = second * old.square + (1 - second) * gradient.square()
        state.moments = Moments(mean, square, torch.maximum(old.peak, square))
        spread = state.moments.peak.sqrt()
        # Calibrated, the step is SGD's on average, and the moments only shape it.
        rates = descent_rates(step, state, slopes, curvature, float(spread.mean()))
        spread = spread.clamp(min=torch.finfo(spread.dtype).tiny)
        space.plan(space.origin - space.spread(rates) * mean / spread)
