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
# Chosen: progress is first reviewed after this many steps, and then whenever the run has doubled.
_FIRST_REVIEW = 16


@dataclass(eq=False, kw_only=True)
class Walk:
    """Vectors hold only the free elements."""

    size: float  # c
    point: Tensor  # x
    position: Tensor  # where the parameters were left
    updates: int = 0
    mean_difference: float = 0.0  # s̄
    losses: tuple[float, ...] = ()  # at the origin of each step

    def has_stalled(self, noise: float) -> bool:
        """Whether the last quarter of the run is no lower than the second, but for the noise."""
        count = len(self.losses)
        if count < _FIRST_REVIEW or count.bit_count() != 1:
            return False
        half, quarter = count // 2, count // 2 // 2
        fall = sum(self.losses[quarter:half]) - sum(self.losses[-quarter:])
        return fall < noise * math.sqrt(half)


def advance(sampler: Sampler, walk: Walk) -> None:
    """Updates for about 2d + 2 queries, and then a move of the parameters to their mean."""
    probe, mean = sampler.step.probe, sampler.origin
    walk.losses += (loss := probe.centre(),)
    if len(walk.position) != sampler.size or not torch.equal(walk.position, sampler.origin):
        walk.point = sampler.origin
    while probe.queries < queries_per_step(sampler):
        before = walk.updates
        _update(sampler, walk)
        mean = mean.lerp(walk.point, min(1.0, _AVERAGED * (1 - before / walk.updates)))
    (target,), (found,) = sampler.evaluate(mean.clamp(sampler.low, sampler.high)[None])
    if found == math.inf:
        walk.point, walk.size, target, found = sampler.origin, walk.size / 2, sampler.origin, loss
    walk.position, _ = sampler.move_toward(target, found, torch.full_like(mean, walk.size))


def _update(sampler: Sampler, walk: Walk) -> None:
    """Along one direction, or along as many as fill a round."""
    offsets = walk.size * sampler.normal(max(sampler.width // 2, 1)).sign()
    ends = torch.cat([walk.point + offsets, walk.point - offsets]).clamp(sampler.low, sampler.high)
    losses = sampler.evaluate(ends)[1]
    for offset, plus, minus in zip(offsets, losses, losses[len(offsets) :]):
        difference, walk.updates = (plus - minus) / 2, walk.updates + 1
        if difference and math.isfinite(difference):
            weight = 1 / min(walk.updates, _MEMORY) if walk.mean_difference else 1.0
            walk.mean_difference += weight * (abs(difference) - walk.mean_difference)
            gain = _GAIN * (1 + walk.updates / (2 * sampler.size)) ** -_DECAY
            walk.point = walk.point - gain * difference / walk.mean_difference * offset
    walk.point = walk.point.clamp(sampler.low, sampler.high)
