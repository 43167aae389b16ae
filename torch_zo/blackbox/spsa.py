"""SPSA with iterate averaging, for a noisy, bounded loss with many basins, such as one of angles.

Spall, "Implementation of the simultaneous perturbation algorithm for stochastic optimization". On
such a loss a Hessian is stale by the time it has been learned, and many small updates get further.
With v a vector of random signs,

    s = (F(x + cv) − F(x − cv)) / 2,    x ← x − aₖ·c·(s/s̄)·v,    aₖ = a·(1 + k/A)^−α,

where s̄ is the recent mean of |s|, and c the size at which the loss has half levelled off. The
parameters follow a mean of the latest iterates, after Shamir and Zhang, "Stochastic gradient
descent for non-smooth optimization".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.calibration.initial_search import initial_search
from ..core.calibration.limits import largest_size
from ..core.calibration.scales import PROBE_SHARE
from ..core.state.records import later
from ..core.step import Step
from ..core.trend import Trend
from .algorithm import Algorithm
from .local import queries_per_step
from .sampler import Sampler

# Published: α.
_DECAY = 0.602
# Chosen: a. An update shorter than a probe stays where the loss is known not to be level.
_GAIN = 0.4
# Chosen: s̄ is a mean over about this many updates.
_MEMORY = 50
# Chosen: the parameters are a mean over about the last twentieth of the run.
_AVERAGED = 20


@dataclass(eq=False, kw_only=True)
class SPSAState:
    """The iterate and the gains' running values. Vectors hold only the free elements."""

    size: float = 0.0  # c, which is zero until it has been calibrated
    point: Tensor | None = later()  # the iterate x
    position: Tensor | None = later()  # where the parameters were left
    updates: int = 0
    mean_difference: float = 0.0  # s̄, the running mean of the differences
    trend: Trend = Trend()  # the trend of the loss at the origin of each step


class SPSA(Algorithm[SPSAState]):
    """SPSA as an `Algorithm`. A step is about d updates, and then a move to their mean."""

    name = "spsa"

    def fresh(self) -> SPSAState:
        return SPSAState()

    def advance(self, step: Step, state: SPSAState) -> None:
        state.size = state.size or _calibrated_size(step)
        sampler, loss = Sampler(step), step.probe.centre()
        state.trend, origin, point = state.trend.after(loss), sampler.origin, state.point
        if not (state.size and sampler.size):
            return
        if point is None or state.position is None or not torch.equal(state.position, origin):
            point = origin
        mean, end = origin, step.probe.queries + queries_per_step(sampler) - 1
        while step.probe.queries < end:
            before = state.updates
            point = _updated(sampler, state, point)
            mean = mean.lerp(point, min(1.0, _AVERAGED * (1 - before / state.updates)))
        (target,), (found,) = sampler.evaluate(mean.clamp(sampler.low, sampler.high)[None])
        if found == math.inf:
            point, state.size, target, found = origin, state.size / 2, origin, loss
        extents, state.point = torch.full_like(mean, state.size), point
        state.position, _ = sampler.move_toward(target, found, extents)


def _calibrated_size(step: Step) -> float:
    """Find c when no other algorithm has. It is zero while the loss is flat.

    In noise, calibration's probes are long already. Otherwise c is a Newton step along a direction.
    """
    scales = initial_search(step, thorough=True)
    return min(2 * scales.eps if scales.noise else scales.eps / PROBE_SHARE, largest_size(step))


def _updated(sampler: Sampler, state: SPSAState, point: Tensor) -> Tensor:
    """Return x after an update along one direction, or along as many as fill a round."""
    offsets = state.size * sampler.normal(max(sampler.width // 2, 1)).sign()
    ends = torch.cat([point + offsets, point - offsets]).clamp(sampler.low, sampler.high)
    losses = sampler.evaluate(ends)[1]
    for offset, plus, minus in zip(offsets, losses, losses[len(offsets) :]):
        difference, state.updates = (plus - minus) / 2, state.updates + 1
        if difference and math.isfinite(difference):
            weight = 1 / min(state.updates, _MEMORY) if state.mean_difference else 1.0
            state.mean_difference += weight * (abs(difference) - state.mean_difference)
            gain = _GAIN * (1 + state.updates / (2 * sampler.size)) ** -_DECAY
            point = point - gain * difference / state.mean_difference * offset
    return point.clamp(sampler.low, sampler.high)
