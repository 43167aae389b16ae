"""One iteration: fit the surrogate, then take a trial step or improve the geometry."""

import math

import torch
from torch import Tensor

from ...core.calibration.limits import rounding_floor
from .. import hidden_constraints
from ..local import measure
from ..sampler import Sampler
from ..subproblems.ball import in_ball_and_box
from . import geometry, kinks, shape
from .state import Region
from .surrogate import Surrogate, fit

# Chosen: a Hessian is reported while the nearest sample is this many floating-point steps away, and
# the second-order term there is this many times the rounding floor.
_READABLE = 1e3


def iterate(sampler: Sampler, region: Region) -> None:
    """Take one iteration.

    It sets `region.converged` once nothing in the region differs beyond rounding.
    """
    noise, rounding = region.noise_at(region.loss), sampler.step.probe.resolution * abs(region.loss)
    surrogate = fit(region, noise, rounding)
    if surrogate is None:
        region.converged = True
        return
    region.hessian, region.loss = surrogate.hessian, surrogate.loss
    if _is_readable(sampler, region, surrogate):
        matrix = sampler.whole_matrix(region.inverse.T @ region.hessian @ region.inverse)
        region.readable = region.readable if matrix is None else matrix
    axes, uncertain = geometry.uncertain_axes(region, surrogate)
    batch, poor_geometry = geometry.batch_size(sampler), uncertain > 0
    if region.failed and poor_geometry and sampler.width == 1:
        _improve_geometry(sampler, region, surrogate, axes[: min(uncertain, batch)])
        return

    box = geometry.bounds_at(region, region.centre)
    move = in_ball_and_box(surrogate.gradient, surrogate.hessian, 1.0, box)
    target = (region.centre + region.shape @ move).clamp(region.low, region.high)
    predicted = surrogate.decrease(move)
    lost_in_noise, lost_in_rounding = predicted < 2 * noise, not predicted > rounding
    if lost_in_noise:
        extra = geometry.filling(sampler, axes, min(batch + 1, len(axes)), 1)
        factor = _trust_the_surrogate(sampler, region, target, predicted, extra)
    else:
        ratio, extra = 0.0, geometry.filling(sampler, axes, min(uncertain, batch - 1), 1)
        if not lost_in_rounding:
            actual = _try(sampler, region, surrogate, target, extra)
            ratio = (actual + noise) / (predicted + noise)
        undefined_twice = region.undefined and ratio == -math.inf
        if undefined_twice and hidden_constraints.locate(sampler, region, target):
            region.undefined = False
            return
        region.undefined, region.failed = ratio == -math.inf, ratio < shape.POOR
        if not (region.failed and poor_geometry):
            region.geometry_probes = 0
        factor = shape.factor_after_trial(ratio, float(move.norm()), poor_geometry)
    shape.reshape(region, kinks.damped(factor) if region.kinked else factor, noise)

    variation = float(surrogate.gradient.norm() + surrogate.hessian.norm())
    flat = not noise and variation <= 2 * rounding
    region.converged = flat or not 1 <= shape.resolved_steps(sampler, region) < math.inf


def _is_readable(sampler: Sampler, region: Region, surrogate: Surrogate) -> bool:
    """True if this Hessian is fit to report.

    Near a minimum, close samples differ mostly by rounding.
    """
    second_order = float(surrogate.hessian.norm()) * (1.0 if region.noise else surrogate.nearest)
    least = (_READABLE if region.age else 1) * rounding_floor(sampler.step, region.loss)
    if region.restarted or not second_order > least:
        return False
    return shape.resolved_steps(sampler, region) * surrogate.nearest**0.5 >= _READABLE


def _improve_geometry(sampler: Sampler, region: Region, surrogate: Surrogate, axes: Tensor) -> None:
    points = geometry.points_along(sampler, region, region.centre, axes, surrogate.gradient)
    region.move_to_best(*measure(sampler, region, points), 2 * region.noise_at(region.loss))
    region.failed, region.geometry_probes = False, region.geometry_probes + len(points)


def _try(
    sampler: Sampler, region: Region, surrogate: Surrogate, target: Tensor, axes: Tensor
) -> float:
    """Measure the trial point, and geometry points along `axes`. Returns the trial's decrease."""
    before, points = region.loss, target[None]
    if len(axes):
        # In a full round they count on the trial's success, and serve the next iteration.
        base = target if sampler.width > 1 else region.centre
        extra = geometry.points_along(sampler, region, base, axes, surrogate.gradient)
        points = torch.cat([points, extra])
    points, losses = measure(sampler, region, points)
    # In noise the lowest of several losses is mostly luck, so only the trial can be the centre.
    region.move_to_best(points, losses[:1] if region.noise else losses)
    return before - losses[0]


def _trust_the_surrogate(
    sampler: Sampler, region: Region, target: Tensor, predicted: float, axes: Tensor
) -> float:
    """Accept a decrease too small to confirm, unless the loss clearly rose, and sample around it.

    Returns the factor for the region.
    """
    noise = region.noise_at(region.loss)
    points = torch.cat([target[None], geometry.points_along(sampler, region, target, axes, None)])
    points, losses = measure(sampler, region, points)
    if losses[0] < region.loss + 2 * noise:
        region.centre, region.loss = points[0], region.loss - predicted
    region.failed, region.geometry_probes = False, 0
    return shape.factor_in_noise(region, losses[1:], noise)
