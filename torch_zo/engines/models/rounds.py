"""One round in the trust region: fit, try the lowest point, probe where slopes are in doubt."""

import math
from statistics import median

import torch
from torch import Tensor

from ...curvature.region import Box, in_ball_and_box
from . import walls
from .fit import Quadratic, fit
from .samples import Sampler, move_to_best
from .state import Model

# Chosen: a round probes one direction for this many elements. More would cost queries, and fewer
# would cost fits and leave less to measure in parallel.
_ELEMENTS_PER_PROBE = 3
# Chosen: a slope is in doubt above this variance; one probe at the region's edge leaves a quarter.
_DOUBTFUL = 2.0
# Chosen: without noise, a probe goes this share of the way to the edge.
_PROBE_LENGTH = 0.7
# Chosen: the random part of a probe, without which none might ever leave the axes.
_JITTER = 0.2
# Chosen: a trial fails below the first share of its promise, and earns growth above the second.
_POOR, _GOOD = 0.1, 0.7
# Chosen: a failure shrinks the region to the trial, but by no more than the first factor. If
# slopes were in doubt they take the blame, and it shrinks by the second.
_DEEPEST_CUT, _MILDEST_CUT = 0.3, 0.9
# Chosen: at a kink every size looks too large, so a round changes it by this factor at most.
_GENTLE = 1.1
# Chosen: a trial shorter than this share of the region would show nothing new.
_SHORTEST_TRIAL = 1e-3
# Chosen: in noise, probes should change the loss by this many times the noise. A bounded loss may
# never do that, so the region stops at twice its first size, or the second along any element.
_SIGNAL, _LONGEST = 4.0, 30.0
# Chosen: one round changes it by this power of the factor wanted, taken within these limits.
_NOISY_PACE, _LEAST_FACTOR, _MOST_FACTOR = 0.2, 0.2, 3.0
# Chosen: the share of the way, in logarithms, that a round reshapes the region to the curvature.
# With many elements, a round learns less of that, so the share is at most the second over them.
_RESHAPING, _RESHAPING_PER_ELEMENT = 0.1, 0.7
# Chosen: curvatures count as within this factor of their geometric mean.
_CONTRAST = 50.0
# Guard: keeps a logarithm finite.
_FLATTEST = 1e-16


def take_round(sampler: Sampler, model: Model) -> bool:
    """False if the region has closed: nothing in it differs from the centre beyond rounding."""
    noise, rounding = model.noise.at(model.loss), sampler.step.probe.resolution * abs(model.loss)
    quadratic = fit(model, noise, rounding)
    if quadratic is None:
        return False
    model.hessian, model.loss = quadratic.hessian, quadratic.loss
    variances, axes = torch.linalg.eigh(quadratic.doubt)
    axes, width = axes.T.flip(0), 1 + sampler.size // _ELEMENTS_PER_PROBE
    doubtful = int((variances > _DOUBTFUL).sum()) if model.repairs < sampler.size else 0
    if model.kinked:  # No number of samples settles the slope there.
        doubtful = sampler.size
    if model.missed and doubtful:
        points = _probes(sampler, model, model.centre, axes[: min(doubtful, width)], quadratic)
        move_to_best(model, *sampler.measure(model, points), 2 * noise)
        model.missed, model.repairs = False, model.repairs + len(points)
        return True
    move = in_ball_and_box(quadratic.gradient, quadratic.hessian, 1.0, _box(model, model.centre))
    promise = -float(quadratic.at(move))
    if promise < 2 * noise:
        factor = _in_noise(sampler, model, quadratic, move, axes[: width + 1])
    else:
        extra = axes[: min(doubtful, width - 1)]
        target = (model.centre + model.frame @ move).clamp(model.low, model.high)
        ratio = _try(sampler, model, quadratic, move, extra) if promise > rounding else 0.0
        again, model.blocked = model.blocked, ratio == -math.inf
        if again and model.blocked and walls.build(sampler, model, target):
            model.blocked = False
            return True
        factor = _resize(model, ratio, float(move.norm()), bool(doubtful))
    reshape(model, min(max(factor, 1 / _GENTLE), _GENTLE) if model.kinked else factor, noise)
    variation = float(quadratic.gradient.norm() + quadratic.hessian.norm())
    return (bool(noise) or variation > 2 * rounding) and 0 < resolved(sampler, model) < math.inf


def resolved(sampler: Sampler, model: Model) -> int | float:
    """The most steps of the dtype that the region spans along any element."""
    grain = sampler.space.resolution * (model.centre.abs() + sampler.space.resolution * model.sizes)
    steps = float((model.frame.norm(dim=1) / grain).max())
    return math.floor(steps) if math.isfinite(steps) else math.inf


def _try(sampler: Sampler, model: Model, quadratic: Quadratic, move: Tensor, axes: Tensor) -> float:
    """Measure the move, and probes beside it. Returns the share of its promise that it kept."""
    if move.norm() < _SHORTEST_TRIAL:
        return 0.0
    loss, noise = model.loss, model.noise.at(model.loss)
    points = (model.centre + model.frame @ move)[None]
    if len(axes):
        points = torch.cat([points, _probes(sampler, model, model.centre, axes, quadratic)])
    points, losses = sampler.measure(model, points)
    move_to_best(model, points, losses[:1] if noise else losses)
    return (loss - losses[0] + noise) / (noise - float(quadratic.at(move)))


def _resize(model: Model, ratio: float, length: float, doubtful: bool) -> float:
    """The factor for the region, after a trial of this length."""
    model.missed = ratio < _POOR
    if model.missed and doubtful:
        return _MILDEST_CUT
    model.repairs = 0
    if model.missed:
        return min(max(length, _DEEPEST_CUT), 0.5)
    return max(0.5, 2 * length if ratio > _GOOD else length)


def _in_noise(
    sampler: Sampler, model: Model, quadratic: Quadratic, move: Tensor, axes: Tensor
) -> float:
    """No trial can confirm so small a gain: trust the model, and probe around its lowest point.

    Returns the factor for the region.
    """
    noise, loss = model.noise.at(model.loss), model.loss
    target = (model.centre + model.frame @ move).clamp(model.low, model.high)
    points = torch.cat([target[None], _probes(sampler, model, target, axes, None)])
    points, losses = sampler.measure(model, points)
    if losses[0] < loss + 2 * noise:
        model.centre, model.loss = points[0], loss + float(quadratic.at(move))
    model.missed, model.repairs = False, 0
    shown = median(abs(found - model.loss) for found in losses[1:])
    spans = model.frame.norm(dim=1) / model.sizes
    widest = min(2 / float(spans.log().mean().exp()), _LONGEST / float(spans.max()))
    factor = min(_SIGNAL * noise / (shown or noise), widest)
    return min(max(factor, _LEAST_FACTOR), _MOST_FACTOR) ** _NOISY_PACE


def _probes(
    sampler: Sampler, model: Model, base: Tensor, axes: Tensor, downhill: Quadratic | None
) -> Tensor:
    """A point along each axis from `base`, as far as the bounds allow on the roomier side."""
    jitter = sampler.normal(len(axes)) * (_JITTER / sampler.size**0.5)
    signs = (axes * (jitter if downhill is None else -downhill.gradient)).sum(1, keepdim=True)
    length = 1.0 if downhill is None else _PROBE_LENGTH
    axes = axes * torch.ones_like(signs).copysign(signs) + jitter
    points = base + length * axes @ model.frame.T
    outside = (points != points.clamp(model.low, model.high)).any(1)
    for index in outside.nonzero()[:, 0].tolist():
        axis, box, flat = axes[index], _box(model, base), torch.zeros_like(model.hessian)
        move = in_ball_and_box(-axis, flat, length, box)
        if move @ axis < length / 2:
            move = max(move, in_ball_and_box(axis, flat, length, box), key=lambda u: abs(u @ axis))
        points[index] = base + model.frame @ move
    return points


def _box(model: Model, base: Tensor) -> Box:
    return Box(model.frame, model.low - base, model.high - base)


def reshape(model: Model, factor: float, noise: float) -> None:
    """Scale the region, and stretch it a little toward a level set of the model."""
    values, vectors = torch.linalg.eigh(model.hessian)
    sizes = values.abs() + noise
    logs = (sizes / sizes.max()).nan_to_num(1.0).clamp(min=_FLATTEST).log()
    logs = logs.clamp(min=logs.mean() - math.log(_CONTRAST))
    logs = (logs - logs.mean()).clamp(max=math.log(_CONTRAST))
    stretch = factor * (-min(_RESHAPING, _RESHAPING_PER_ELEMENT / len(logs)) / 2 * logs).exp()
    model.scale = min(model.scale * factor, 1.0)
    model.frame = model.frame @ (vectors * stretch)
    model.inverse = (vectors / stretch).T @ model.inverse
    model.hessian = torch.diag(values * stretch.square())
