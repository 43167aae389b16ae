"""One round in the trust region: fit, try the lowest point, probe where slopes are in doubt."""

import math
from statistics import median

import torch
from torch import Tensor

from ...curvature.region import Box, in_ball_and_box
from . import hidden_constraints
from .samples import Sampler, move_to_best
from .state import TrustRegionState
from .surrogate import Quadratic, fit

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


def iterate(sampler: Sampler, state: TrustRegionState) -> bool:
    """False if the region has closed: nothing in it differs from the centre beyond rounding."""
    noise, rounding = state.noise.at(state.loss), sampler.step.probe.resolution * abs(state.loss)
    quadratic = fit(state, noise, rounding)
    if quadratic is None:
        return False
    state.hessian, state.loss = quadratic.hessian, quadratic.loss
    variances, axes = torch.linalg.eigh(quadratic.doubt)
    axes, width = axes.T.flip(0), 1 + sampler.size // _ELEMENTS_PER_PROBE
    doubtful = int((variances > _DOUBTFUL).sum()) if state.repairs < sampler.size else 0
    if state.kinked:  # No number of samples settles the slope there.
        doubtful = sampler.size
    if state.missed and doubtful:
        points = _probes(sampler, state, state.centre, axes[: min(doubtful, width)], quadratic)
        move_to_best(state, *sampler.measure(state, points), 2 * noise)
        state.missed, state.repairs = False, state.repairs + len(points)
        return True
    move = in_ball_and_box(quadratic.gradient, quadratic.hessian, 1.0, _box(state, state.centre))
    promise = -float(quadratic.at(move))
    if promise < 2 * noise:
        factor = _in_noise(sampler, state, quadratic, move, axes[: width + 1])
    else:
        extra = axes[: min(doubtful, width - 1)]
        target = (state.centre + state.frame @ move).clamp(state.low, state.high)
        ratio = _try(sampler, state, quadratic, move, extra) if promise > rounding else 0.0
        again, state.blocked = state.blocked, ratio == -math.inf
        if again and state.blocked and hidden_constraints.build(sampler, state, target):
            state.blocked = False
            return True
        factor = _resize(state, ratio, float(move.norm()), bool(doubtful))
    reshape(state, min(max(factor, 1 / _GENTLE), _GENTLE) if state.kinked else factor, noise)
    variation = float(quadratic.gradient.norm() + quadratic.hessian.norm())
    return (bool(noise) or variation > 2 * rounding) and 0 < resolved(sampler, state) < math.inf


def resolved(sampler: Sampler, state: TrustRegionState) -> int | float:
    """The most steps of the dtype that the region spans along any element."""
    grain = sampler.space.resolution * (state.centre.abs() + sampler.space.resolution * state.sizes)
    steps = float((state.frame.norm(dim=1) / grain).max())
    return math.floor(steps) if math.isfinite(steps) else math.inf


def _try(
    sampler: Sampler, state: TrustRegionState, quadratic: Quadratic, move: Tensor, axes: Tensor
) -> float:
    """Measure the move, and probes beside it. Returns the share of its promise that it kept."""
    if move.norm() < _SHORTEST_TRIAL:
        return 0.0
    loss, noise = state.loss, state.noise.at(state.loss)
    points = (state.centre + state.frame @ move)[None]
    if len(axes):
        points = torch.cat([points, _probes(sampler, state, state.centre, axes, quadratic)])
    points, losses = sampler.measure(state, points)
    move_to_best(state, points, losses[:1] if noise else losses)
    return (loss - losses[0] + noise) / (noise - float(quadratic.at(move)))


def _resize(state: TrustRegionState, ratio: float, length: float, doubtful: bool) -> float:
    """The factor for the region, after a trial of this length."""
    state.missed = ratio < _POOR
    if state.missed and doubtful:
        return _MILDEST_CUT
    state.repairs = 0
    if state.missed:
        return min(max(length, _DEEPEST_CUT), 0.5)
    return max(0.5, 2 * length if ratio > _GOOD else length)


def _in_noise(
    sampler: Sampler, state: TrustRegionState, quadratic: Quadratic, move: Tensor, axes: Tensor
) -> float:
    """No trial can confirm so small a gain: trust the state, and probe around its lowest point.

    Returns the factor for the region.
    """
    noise, loss = state.noise.at(state.loss), state.loss
    target = (state.centre + state.frame @ move).clamp(state.low, state.high)
    points = torch.cat([target[None], _probes(sampler, state, target, axes, None)])
    points, losses = sampler.measure(state, points)
    if losses[0] < loss + 2 * noise:
        state.centre, state.loss = points[0], loss + float(quadratic.at(move))
    state.missed, state.repairs = False, 0
    shown = median(abs(found - state.loss) for found in losses[1:])
    spans = state.frame.norm(dim=1) / state.sizes
    widest = min(2 / float(spans.log().mean().exp()), _LONGEST / float(spans.max()))
    factor = min(_SIGNAL * noise / (shown or noise), widest)
    return min(max(factor, _LEAST_FACTOR), _MOST_FACTOR) ** _NOISY_PACE


def _probes(
    sampler: Sampler,
    state: TrustRegionState,
    base: Tensor,
    axes: Tensor,
    downhill: Quadratic | None,
) -> Tensor:
    """A point along each axis from `base`, as far as the bounds allow on the roomier side."""
    jitter = sampler.normal(len(axes)) * (_JITTER / sampler.size**0.5)
    signs = (axes * (jitter if downhill is None else -downhill.gradient)).sum(1, keepdim=True)
    length = 1.0 if downhill is None else _PROBE_LENGTH
    axes = axes * torch.ones_like(signs).copysign(signs) + jitter
    points = base + length * axes @ state.frame.T
    outside = (points != points.clamp(state.low, state.high)).any(1)
    for index in outside.nonzero()[:, 0].tolist():
        axis, box, flat = axes[index], _box(state, base), torch.zeros_like(state.hessian)
        move = in_ball_and_box(-axis, flat, length, box)
        if move @ axis < length / 2:
            move = max(move, in_ball_and_box(axis, flat, length, box), key=lambda u: abs(u @ axis))
        points[index] = base + state.frame @ move
    return points


def _box(state: TrustRegionState, base: Tensor) -> Box:
    return Box(state.frame, state.low - base, state.high - base)


def reshape(state: TrustRegionState, factor: float, noise: float) -> None:
    """Scale the region, and stretch it a little toward a level set of the state."""
    values, vectors = torch.linalg.eigh(state.hessian)
    sizes = values.abs() + noise
    logs = (sizes / sizes.max()).nan_to_num(1.0).clamp(min=_FLATTEST).log()
    logs = logs.clamp(min=logs.mean() - math.log(_CONTRAST))
    logs = (logs - logs.mean()).clamp(max=math.log(_CONTRAST))
    stretch = factor * (-min(_RESHAPING, _RESHAPING_PER_ELEMENT / len(logs)) / 2 * logs).exp()
    state.scale = min(state.scale * factor, 1.0)
    state.frame = state.frame @ (vectors * stretch)
    state.inverse = (vectors / stretch).T @ state.inverse
    state.hessian = torch.diag(values * stretch.square())
