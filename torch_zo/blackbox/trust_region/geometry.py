"""Chooses points that improve the surrogate, along the axes in which its gradient is uncertain."""

import torch
from torch import Tensor

from ..sampler import Sampler
from ..subproblems.ball import Box, in_ball_and_box
from . import kriging
from .state import Region
from .surrogate import Surrogate

# Chosen: an iteration takes up to one point, plus one for this many elements. More would cost
# queries, and fewer would cost fits and leave less to evaluate in parallel.
_ELEMENTS_PER_POINT = 3
# Chosen: the length of a random offset to each point, which keeps the samples off the axes.
_JITTER = 0.2


def batch_size(sampler: Sampler) -> int:
    """Return the most points in one iteration without noise."""
    return 1 + sampler.size // _ELEMENTS_PER_POINT


def uncertain_axes(region: Region, surrogate: Surrogate) -> tuple[Tensor, int]:
    """Return the axes of the gradient's covariance, largest first, and how many need a sample."""
    (axes, count), size = kriging.uncertain_axes(surrogate.covariance), len(region.centre)
    if region.kinked:  # No number of samples settles the slope there.
        return axes, size
    return axes, count if region.geometry_probes < size else 0


def points_along(
    sampler: Sampler, region: Region, base: Tensor, axes: Tensor, gradient: Tensor | None
) -> Tensor:
    """Return a point one radius from `base` along each axis: downhill if a gradient is given.

    Where a bound is in the way, the point goes as far as it can, on the side with more room.
    """
    jitter = sampler.normal(len(axes)) * (_JITTER / sampler.size**0.5)
    signs = (axes * (jitter if gradient is None else -gradient)).sum(1, keepdim=True)
    axes = axes * torch.ones_like(signs).copysign(signs) + jitter
    points = base + axes @ region.shape.T
    outside = (points != points.clamp(region.low, region.high)).any(1)
    for index in outside.nonzero()[:, 0].tolist():
        axis, box, flat = axes[index], bounds_at(region, base), torch.zeros_like(region.hessian)
        move = in_ball_and_box(-axis, flat, 1.0, box)
        if move @ axis < 0.5:
            move = max(move, in_ball_and_box(axis, flat, 1.0, box), key=lambda u: abs(u @ axis))
        points[index] = base + region.shape @ move
    return points


def bounds_at(region: Region, base: Tensor) -> Box:
    """Return the bounds as constraints on u, for points base + shape @ u."""
    return Box(region.shape, region.low - base, region.high - base)


def filling(sampler: Sampler, axes: Tensor, wanted: int, others: int) -> Tensor:
    """Return the first `wanted` axes, and more to fill a round that has `others` points."""
    count = wanted + sampler.spare(wanted + others)
    if count <= len(axes):
        return axes[:count]
    return torch.cat([axes, sampler.normal(count - len(axes)) / sampler.size**0.5])
