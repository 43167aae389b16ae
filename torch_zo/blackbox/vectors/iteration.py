"""One iteration: fit the models, then take a trial step or improve the geometry."""

import torch
from torch import Tensor

from ...core.curvature import linalg
from ..sampler import Sampler
from ..trust_region import kriging, shape
from ..trust_region.geometry import filling
from . import merit, models, samples, subproblem
from .state import Ball

# Chosen: an iteration takes up to one point, plus one for this many elements, to spare fits.
_ELEMENTS_PER_POINT = 6
# Chosen: a step shorter than this share of the radius shows that the ball is far too large.
_SHORT = 0.1
# Chosen: in noise, the ball stays wide enough for values to change by this many times the noise.
_SIGNAL = 4.0
# Chosen: curvatures below this share of the slope count as equal, as on a linear loss.
_FLAT = 0.01


def iterate(sampler: Sampler, ball: Ball) -> None:
    """Take one iteration.

    It sets `ball.converged` once the ball has shrunk to the rounding of its centre.
    """
    fitted = models.fit(ball, sampler.step.probe.resolution)
    if fitted is None:
        ball.converged = True
        return
    ball.value, ball.hessian = fitted.value, fitted.hessian / ball.radius**2
    merit.reweigh(ball, fitted.gradients)
    axes, uncertain = kriging.uncertain_axes(fitted.covariance)
    uncertain *= ball.geometry_probes < sampler.size
    batch = 1 + sampler.size // _ELEMENTS_PER_POINT
    if ball.failed and uncertain and sampler.width == 1:
        points = _along(sampler, ball, ball.centre, axes[: min(uncertain, batch)])
        _move_to_best(ball, *samples.measure(sampler, ball, points))
        ball.failed, ball.geometry_probes = False, ball.geometry_probes + len(points)
        return

    ratio, length = _try_step(sampler, ball, fitted, axes, min(uncertain, batch - 1))
    ball.failed = ratio < shape.POOR
    factor = shape.factor_after_trial(ratio, length, bool(uncertain))
    if not (ball.failed and uncertain):
        ball.geometry_probes, factor = 0, _SHORT if length < _SHORT else factor
    _reshape(ball, fitted)
    ball.radius *= max(factor, _least_factor(ball, fitted))
    spacing = sampler.space.resolution * (ball.centre.abs() + ball.sizes)
    ball.converged = not 1 < float((ball.extents() / spacing).max()) < torch.inf


def _try_step(
    sampler: Sampler, ball: Ball, fitted: models.Models, axes: Tensor, extra: int
) -> tuple[float, float]:
    """Measure the step, and points around it along `extra` of the axes.

    Returns the merit's actual over its predicted decrease, and the step's ‖u‖.
    """
    trial = subproblem.propose(ball, fitted, sampler.low - ball.centre, sampler.high - ball.centre)
    gain = float(merit.distance(ball, ball.value) - merit.distance(ball, trial.value))
    ball.multipliers = trial.multipliers
    merit.set_penalty(ball, trial.rise, gain, trial.slope / ball.radius)
    before, predicted = float(merit.of(ball, ball.value)), ball.penalty * gain - trial.rise
    noise, length = _noise_of_merit(ball), float(trial.move.norm())
    if not predicted > sampler.step.probe.resolution * abs(before):
        return 0.0, length
    target = ball.centre + ball.offsets(trial.move)
    axes = filling(sampler, axes, max(extra, predicted < noise), 1)
    points = torch.cat([target[None], _along(sampler, ball, target, axes)])
    points, values = samples.measure(sampler, ball, points)
    ratio = (before - float(merit.of(ball, values[0])) + 2 * noise) / (predicted + 2 * noise)
    if not noise:
        _move_to_best(ball, points, values)
    elif ratio > 0:  # The lowest of several would be mostly luck.
        ball.centre, ball.value = points[0], values[0]
    return ratio, length


def _least_factor(ball: Ball, fitted: models.Models) -> float:
    """Return the factor on the radius below which noise would drown the slopes."""
    signal = float(fitted.gradients[:, : ball.terms].norm()) / len(ball.centre) ** 0.5
    return min(_SIGNAL * samples.noise_of(ball)[0] / (signal or 1.0), 1.0)


def _reshape(ball: Ball, fitted: models.Models) -> None:
    """Stretch the ball a little along the axes in which the merit curves least."""
    hessian, slope = fitted.hessian, fitted.gradients[:, : ball.terms]
    if ball.squares:
        hessian = hessian + 2 * slope @ slope.T
    if not ball.multipliers.any():  # The steps serve only to meet the constraints.
        limits = ball.value[ball.terms :]
        signs = torch.where(ball.is_equality(), limits.sign(), limits > 0)
        weighted = fitted.coefficients[:, ball.terms :] @ (ball.penalty * ball.weights * signs)
        hessian = hessian + kriging.hessian(fitted.rows, weighted)
    values, vectors = linalg.eigh(hessian)
    stretch = shape.stretches(values.abs() + (0.0 if ball.squares else _FLAT * slope.norm()))
    change = vectors * stretch
    ball.shape, ball.inverse = ball.shape @ change, (vectors / stretch).T @ ball.inverse
    ball.hessian = change.T @ ball.hessian @ change


def _noise_of_merit(ball: Ball) -> float:
    own, others = samples.noise_of(ball)
    if ball.squares:  # Independent errors add up in the squares, and most cancel.
        own *= 2 * float(merit.loss(ball, ball.value) / ball.terms) ** 0.5
    return own + ball.penalty * others


def _along(sampler: Sampler, ball: Ball, base: Tensor, axes: Tensor) -> Tensor:
    """Return a point one radius from `base` on each axis, on the side that bounds cut less."""
    offsets = ball.offsets(axes) * sampler.normal(len(axes))[:, :1].sign()
    ends = torch.stack([base + offsets, base - offsets]).clamp(sampler.low, sampler.high)
    reaches = (ball.moves(ends - base) * axes).sum(2).abs()
    return torch.where((2 * reaches[0] > reaches[1])[:, None], ends[0], ends[1])


def _move_to_best(ball: Ball, points: Tensor, values: Tensor) -> None:
    lowest, index = merit.of(ball, values).min(0)
    if lowest < merit.of(ball, ball.value) - 2 * _noise_of_merit(ball):
        ball.centre, ball.value = points[index], values[index]
