"""Averaged Kiefer-Wolfowitz steps.

Chen et al., "Online Statistical Inference for Stochastic Optimization via Gradient-free
Kiefer-Wolfowitz Methods".

    θ ← θ − a·n^−α · ĝ,   and the estimate is the mean of the iterates.
"""

from torch import Tensor

from ...core.state.groups import Group
from ...core.state.run import Run
from ...core.step import Step
from ..first_order.options import InferenceOptions
from .recursion import KieferWolfowitzRecursion, Observations

# Chosen: a calibrated gain starts at this share of the stability limit, and holds for a few steps
# for each parameter. More would bias the average on a loss that is not quadratic; less would leave
# the iterates too correlated for an interval.
_SHARE, _HOLD = 0.2, 5


class AKWRecursion(KieferWolfowitzRecursion[InferenceOptions, Observations]):
    """Gradient steps with a slowly decaying gain; the estimate is their mean."""

    algorithm = "akw"

    def fresh(self) -> Observations:
        return self.emptied(Observations())

    def estimate(self, run: Run, iterate: Tensor) -> Tensor:
        assert run.average is not None
        return run.average.mean

    def memory(self, run: Run, state: Observations, groups: list[Group]) -> float:
        rate = min(run.lr) * state.scales.trace / self.space.size
        return 1 / rate if rate and all(group["auto_lr"] for group in groups) else 0.0

    def move(self, step: Step, state: Observations, gradient: Tensor, curvature: float) -> None:
        space, elapsed = step.dense, self._elapsed(step, state)
        decay = (1 + elapsed / (1 + self.options.lr_offset)) ** -self.options.lr_decay
        gain = 1 / max(curvature / _SHARE, decay * self.noise_curvature(step, state))
        space.plan(space.origin - space.spread(step.rates(gain, elapsed)) * gradient)

    def _elapsed(self, step: Step, state: Observations) -> float:
        """Return the steps by which a calibrated gain has decayed."""
        if step.run.steps < (state.settled or 0):  # Still on the way: keep the full gain.
            return 0.0
        steps = state.count if self.options.burn_in is None else step.run.steps
        start = 1 + self.options.lr_offset
        return steps * (start / (start + _HOLD * step.space.size))
