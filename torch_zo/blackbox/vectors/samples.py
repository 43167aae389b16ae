"""Takes samples, and measures their noise."""

import torch
from torch import Tensor

from ...core.probing.prober import VITAL_RETRIES, NonFiniteLoss
from ..sampler import LARGEST_LOSS, Sampler
from ..trust_region.samples import KEPT, fitted_count
from . import merit
from .prober import Parts, VectorProber
from .state import Ball

# Chosen: the weight of a new repeat in the running variance.
_WEIGHT = 0.3
# Guard: repeats that differ by fewer rounding errors than this show no noise.
_ABOVE_ROUNDING = 100


def evaluate(sampler: Sampler, points: Tensor) -> tuple[Tensor, list[Parts | None]]:
    """The rows, inside the bounds and as the dtype rounds them, and what they gave."""
    probe = sampler.step.probe
    assert isinstance(probe, VectorProber)
    whole = sampler.space.rounded(sampler.whole(points.clamp(sampler.low, sampler.high)))
    return whole[:, sampler.free], probe.parts(whole)


def measure(sampler: Sampler, ball: Ball, points: Tensor) -> tuple[Tensor, Tensor]:
    """Evaluate the rows, and keep them. Values are NaN where there are none."""
    points, found = evaluate(sampler, points)
    values = torch.stack([torch.cat(each) if each else ball.value * torch.nan for each in found])
    finite = values.norm(dim=1) < LARGEST_LOSS**0.5
    capacity, values[~finite] = KEPT * fitted_count(sampler.size), torch.nan
    ball.points = torch.cat([points[finite], ball.points])[:capacity]
    ball.values = torch.cat([values[finite], ball.values])[:capacity]
    return points, values


def at_origin(sampler: Sampler) -> Parts:
    """A function that has no value there, however often it is asked, skips the step."""
    for _ in range(1 + VITAL_RETRIES):
        if (found := evaluate(sampler, sampler.origin[None])[1][0]) is not None:
            return found
    raise NonFiniteLoss(torch.nan)


def note_repeat(sampler: Sampler, ball: Ball, value: Tensor) -> None:
    """Update the noise from another value at the centre."""
    errors = (value - ball.value).square() / 2
    errors *= errors > (_ABOVE_ROUNDING * sampler.step.probe.resolution * value).square()
    own, others = errors[: ball.terms].sum(), errors[ball.terms :] @ ball.weights.square()
    ball.noise = ball.noise.lerp(torch.stack([own, others]), 1 - (1 - _WEIGHT) * ball.noise.sign())
    if own:
        relative = float(own / (own + value[: ball.terms].square().sum()))
        ball.relative_noise += (_WEIGHT if ball.relative_noise else 1) * (
            relative - ball.relative_noise
        )


def noise_of(ball: Ball) -> tuple[float, float]:
    """The norm of the objective's noise at the centre, and of the weighted constraints'.

    The noise of residuals often shrinks with them, so the lower of both models counts.
    """
    own, others = ball.noise.tolist()
    if ball.squares:
        own = min(own, ball.relative_noise * float(merit.loss(ball, ball.value)))
    return own**0.5, others**0.5
