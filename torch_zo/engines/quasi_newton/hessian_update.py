"""Corrects the Hessian estimate from a sweep's curvatures and from one secant pair."""

import math
from typing import Any

import torch
from torch import Tensor

from ...curvature import Curvature, Metric
from ...directions import noise
from ...measure.probing import Move
from ...measure.step import Step
from ...perturb.space import UpdateOverflow
from .state import Block, QuasiNewtonState, Sweep

# Chosen: the sweeps that set how far each element may be probed. Later, columns are too mixed.
_FIRST_SWEEPS = 4
# Derived: a second difference has weights (1, −2, 1), so its error is √6 times a loss's.
_DIFFERENCE_NOISE = math.sqrt(6)
# Guard: in the first sweep no column is taken to be flatter than this share of their mean.
_FLATTEST = 1e-8
# Chosen: the most that a sweep lowers a curvature, since a step grows by the inverse.
_LEAST_RATIO = 0.3
# Chosen: the least weight of a noisy sweep, until there have been five for each element.
_LEAST_WEIGHT = 0.2
# Chosen: a sweep of a fixed function counts whole while its ratios' squared errors sum to this.
_TOLERATED_ERROR = 0.1
# Chosen: a bend is real from this many times its rounding error, or that plus the noise.
_ABOVE_ROUNDING, _CLEARLY_POSITIVE = 4, 4
# Chosen: a column may grow until its probe takes up half of its reach.
_REACH_MARGIN = 2
# Chosen: the range of the floor under a ratio; noise alone may at most double a curvature.
_LOWEST_FLOOR, _HIGHEST_FLOOR = 1e-12, 2
# Chosen: a product this far from its prediction is measured again at once, else four sweeps later.
_SURPRISE, _PRODUCT_GAP = 2, 4
# Chosen: an element may be probed twice as far as the first sweeps' curvature suggests.
_FIRST_REACH = 2
# Guard: keeps a divisor above zero.
_TINY = 1e-300


def note_curvatures(step: Step, sweep: Sweep, block: Block, loss: float) -> None:
    """Keep the block's curvature ratios, as far as they can be trusted."""
    ratios = torch.maximum(_ratios(sweep, block), _least_ratios(step, sweep, block, loss))
    sweep.ratios = sweep.ratios.index_copy(0, block.indices, ratios)


def _ratios(sweep: Sweep, block: Block) -> Tensor:
    """Measured over estimated curvature, pulled toward 1 as far as noise requires."""
    squares, size = block.radii.square(), len(sweep.ratios)
    ratios, blur = (
        block.second_differences / squares,
        _DIFFERENCE_NOISE * (sweep.noise + sweep.roughness) / squares,
    )
    if not sweep.sweeps:
        return torch.maximum(ratios.abs(), blur).clamp(min=_FLATTEST * ratios.abs().mean())
    if not (sweep.unsettled or sweep.noise):
        return ratios.abs().clamp(min=_LEAST_RATIO)
    weight = min(max(_LEAST_WEIGHT, 1 / (1 + sweep.sweeps)), size / (1 + sweep.averaged))
    if not sweep.unsettled:
        error = size * float(blur.square().mean())
        weight = max(weight, min(1.0, _TOLERATED_ERROR / (error + _TINY)))
    return (1 + weight * (ratios.clamp(min=0) - 1)).clamp(min=_LEAST_RATIO)


def _least_ratios(step: Step, sweep: Sweep, block: Block, loss: float) -> Tensor:
    """No column may grow until its probe is out of reach, or past what rounding can show."""
    rounding = _ABOVE_ROUNDING * step.probe.resolution * abs(loss)
    reach = (_REACH_MARGIN * sweep.overreach(block.probes) * sweep.radius / block.radii).square()
    if sweep.sweeps < _FIRST_SWEEPS:  # A clearly positive bend shows the element's own scale.
        reach = reach.where(
            block.second_differences < _CLEARLY_POSITIVE * (rounding + sweep.noise), 0.0
        )
    least = torch.maximum(reach.clamp(max=1), rounding / block.radii.square())
    return least.clamp(_LOWEST_FLOOR, _HIGHEST_FLOOR)


def note_product(step: Step, sweep: Sweep, metric: Metric, block: Block) -> None:
    """The block's entries of H·p for this sweep's random p, at one more query for each column.

    Where a step sees only part of the gradient, this stands in for a gradient difference.
    """
    if not sweep.cursor:
        sweep.product_key = step.space.key(noise.SECOND)
    across = metric.colour(_product_direction(sweep)) * sweep.radius
    shifted: list[Move] = [(across, 1.0), *((probe + across, 1.0) for probe in block.probes)]
    base, *losses = step.probe.at(shifted)
    mixed = block.plus.new_tensor(losses) - block.plus - base + block.centre
    sweep.product = sweep.product.index_copy(0, block.indices, mixed / (block.radii * sweep.radius))


def _product_direction(sweep: Sweep) -> Tensor:
    like = sweep.product
    return (
        noise.values(sweep.product_key, 0, len(like), None, like.device).to(like) / len(like) ** 0.5
    )


def end_sweep(step: Step, state: QuasiNewtonState, gradient: Tensor | None) -> None:
    """Renew the estimate and its metric. `gradient` is the whole one, if exact."""
    sweep, origin = state.sweep, step.dense.origin
    estimate = _with_secant(
        state.hessian.stretch(state.metric, sweep.ratios), state, origin, gradient
    )
    sweep.paired, sweep.product_key = gradient is not None, 0
    if gradient is not None:
        sweep.position, sweep.gradient = origin.clone(), gradient
    else:
        sweep.averaged += 1
    if not estimate.diagonal().isfinite().all():
        raise UpdateOverflow
    if sweep.sweeps < _FIRST_SWEEPS:
        length = _FIRST_REACH * max(sweep.radius, sweep.square**0.5)
        sweep.scales = length / estimate.diagonal().abs().sqrt()
    sweep.sweeps, sweep.ratios = sweep.sweeps + 1, torch.ones_like(sweep.ratios)
    state.hessian = estimate
    state.metric = estimate.refine(state.metric, step.space.key(noise.ROTATION))


def heed_bounds(step: Step, state: QuasiNewtonState, rank: int) -> None:
    """On a bound, a block of mixed columns may hold no move that is allowed: use the elements."""
    if any(step.space.bounds):
        origin, (low, high) = step.dense.origin, step.dense.box()
        if ((origin <= low) | (origin >= high)).any():
            diagonal = state.hessian.diagonal().abs().clamp(min=_TINY)
            state.hessian = state.hessian.from_diagonal(diagonal, rank)
            state.metric = state.hessian.metric(torch.abs)


def _with_secant(
    estimate: Curvature[Any], state: QuasiNewtonState, origin: Tensor, gradient: Tensor | None
) -> Curvature[Any]:
    """Corrected by two whole gradients if there are, else by this sweep's product if it has one."""
    sweep, metric = state.sweep, state.metric
    if gradient is not None and sweep.paired:
        return estimate.secant(origin - sweep.position, gradient - sweep.gradient)
    if sweep.product_key and sweep.sweeps >= sweep.product_due:
        whitened = _product_direction(sweep)
        surprise = (sweep.product / sweep.ratios - whitened).norm()
        sweep.product_due = sweep.sweeps + (1 if surprise > _SURPRISE else _PRODUCT_GAP)
        return estimate.secant(metric.colour(whitened), metric.dual(sweep.product))
    return estimate
