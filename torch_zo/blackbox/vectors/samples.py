"""Takes samples, and measures their noise."""

import torch
from torch import Tensor

from ...core.probing.prober import VITAL_RETRIES, NonFiniteLoss
from ...core.state.records import draft
from ..sampler import LARGEST_LOSS, Sampler
from ..trust_region.state import KEPT, fitted_count
from .prober import Parts, VectorProber
from .state import Ball


def evaluate(sampler: Sampler, points: Tensor) -> tuple[Tensor, list[Parts | None]]:
    """Measure the rows.

    Returns them, clipped and rounded as they were measured, and their values.
    """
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
    """Measure the origin.

    If it has no finite value however often it is asked, the step is skipped.
    """
    for _ in range(1 + VITAL_RETRIES):
        if (found := evaluate(sampler, sampler.origin[None])[1][0]) is not None:
            return found
    raise NonFiniteLoss(torch.nan)


def note_repeat(sampler: Sampler, ball: Ball, value: Tensor) -> None:
    """Update the noise from another value at the centre.

    Two vectors count as two numbers that are as large as the first, and as far apart.
    """
    both = torch.stack([ball.value, value - ball.value])
    ball.objective_noise, ball.constraint_noise = estimates = [
        draft(ball.objective_noise),
        draft(ball.constraint_noise),
    ]
    for noise, part in zip(
        estimates, (both[:, : ball.terms], both[:, ball.terms :] * ball.weights)
    ):
        size, distance = part.norm(dim=1).tolist()
        noise.add_repeats(sampler.step, [size, size + distance])


def noise_of(ball: Ball) -> tuple[float, float]:
    """Return the norm of the objective's noise at the centre, and of the weighted constraints'."""
    size = float(ball.value[: ball.terms].norm())
    return ball.objective_noise.noise_at(size), ball.constraint_noise.noise
