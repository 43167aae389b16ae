"""Updates the Hessian estimate from a cycle's curvatures, and from one secant pair."""

import math
from typing import Any

import torch
from torch import Tensor

from ...core.curvature import Curvature, Metric
from ...core.perturb.space import UpdateOverflow
from ...core.probing.prober import Move
from ...core.step import Step
from ...directions import noise
from .state import Cycle, Differences, QuasiNewtonState

# Derived: a second difference has weights (1, −2, 1), so its error is √6 times a loss's.
_DIFFERENCE_NOISE = math.sqrt(6)
# Guard: in the first cycle no column is taken to be flatter than this share of their mean.
_FLATTEST = 1e-8
# Chosen: the least ρ after the first cycle, since a step grows by its inverse.
_LEAST_RATIO = 0.3
# Chosen: a noisy ρ is averaged in with weight 1/cycles, but at least this until there have been
# five cycles for each element.
_LEAST_WEIGHT = 0.2
# Chosen: on a fixed function, the weight is 1 while the variances of all ρ add up to less than
# this.
_TOLERATED_ERROR = 0.1
# Chosen: a second difference is at least this many times its rounding error.
_ABOVE_ROUNDING = 4
# Chosen: a column may grow until its probe is half as long as allowed ...
_REACH_MARGIN = 2
# Chosen: ... but the first four cycles believe any second difference over four times rounding and
# noise, so that elements can have very different scales.
_FIRST_CYCLES, _CLEARLY_POSITIVE = 4, 4
# Guard: the range of that lower limit on ρ.
_LOWEST_FLOOR, _HIGHEST_FLOOR = 1e-12, 2
# Chosen: a product whose whitened error is above 2 is measured again in the next cycle, and
# otherwise four cycles later.
_SURPRISE, _PRODUCT_GAP = 2, 4
# Guard: keeps a divisor above zero.
_TINY = 1e-300


def record_ratios(step: Step, cycle: Cycle, block: Differences, loss: float) -> None:
    """Keep the block's curvature ratios, as far as they can be trusted."""
    ratios = torch.maximum(_ratios(cycle, block), _least_ratios(step, cycle, block, loss))
    cycle.ratios = cycle.ratios.index_copy(0, block.indices, ratios)


def _ratios(cycle: Cycle, block: Differences) -> Tensor:
    """Return the curvature ratios ρ, shrunk toward 1 if they are noisy."""
    squares, size = block.radii.square(), len(cycle.ratios)
    ratios, error = (
        block.second_differences / squares,
        _DIFFERENCE_NOISE * (cycle.noise + cycle.roughness) / squares,
    )
    if not cycle.count:
        return torch.maximum(ratios.abs(), error).clamp(min=_FLATTEST * ratios.abs().mean())
    if not (cycle.unsettled or cycle.noise):
        return ratios.abs().clamp(min=_LEAST_RATIO)
    weight = min(max(_LEAST_WEIGHT, 1 / (1 + cycle.count)), size / (1 + cycle.averaged))
    if not cycle.unsettled:
        total = size * float(error.square().mean())
        weight = max(weight, min(1.0, _TOLERATED_ERROR / (total + _TINY)))
    return (1 + weight * (ratios.clamp(min=0) - 1)).clamp(min=_LEAST_RATIO)


def _least_ratios(step: Step, cycle: Cycle, block: Differences, loss: float) -> Tensor:
    """Return the lower limits on ρ: from the longest probe allowed, and from rounding."""
    rounding = _ABOVE_ROUNDING * step.probe.resolution * abs(loss)
    reach = _REACH_MARGIN * cycle.share_of_reach(block.probes) * cycle.radius / block.radii
    if cycle.count < _FIRST_CYCLES:
        reach = reach * (block.second_differences < _CLEARLY_POSITIVE * (rounding + cycle.noise))
    least = torch.maximum(reach.square().clamp(max=1), rounding / block.radii.square())
    return least.clamp(_LOWEST_FLOOR, _HIGHEST_FLOOR)


def record_product(step: Step, cycle: Cycle, metric: Metric, block: Differences) -> None:
    """Measure the block's entries of H·p for this cycle's random p, at one more query a column.

    Where a step sees only part of the gradient, this stands in for a gradient difference.
    """
    if not cycle.cursor:
        cycle.product_key = step.space.key(noise.SECOND)
    across = metric.colour(_product_direction(cycle)) * cycle.radius
    shifted: list[Move] = [(across, 1.0), *((probe + across, 1.0) for probe in block.probes)]
    base, *losses = step.probe.at(shifted)
    mixed = block.plus.new_tensor(losses) - block.plus - base + block.centre
    cycle.product = cycle.product.index_copy(0, block.indices, mixed / (block.radii * cycle.radius))


def _product_direction(cycle: Cycle) -> Tensor:
    like = cycle.product
    return (
        noise.values(cycle.product_key, 0, len(like), None, like.device).to(like) / len(like) ** 0.5
    )


def end_cycle(step: Step, state: QuasiNewtonState, gradient: Tensor | None) -> None:
    """Renew the estimate and its metric. `gradient` is the whole one, if exact."""
    cycle, origin = state.cycle, step.dense.origin
    estimate = _with_secant(
        state.hessian.stretch(state.metric, cycle.ratios), state, origin, gradient
    )
    cycle.paired, cycle.product_key = gradient is not None, 0
    if gradient is not None:
        cycle.position, cycle.gradient = origin.clone(), gradient
    else:
        cycle.averaged += 1
    if not estimate.diagonal().isfinite().all():
        raise UpdateOverflow
    cycle.count, cycle.ratios = cycle.count + 1, torch.ones_like(cycle.ratios)
    state.hessian = estimate
    state.metric = estimate.refine(state.metric, step.space.key(noise.ROTATION))


def diagonalize_at_bounds(step: Step, state: QuasiNewtonState, rank: int) -> None:
    """On a bound, keep only the diagonal: a block of mixed columns may allow no feasible move."""
    if any(step.space.bounds):
        origin, (low, high) = step.dense.origin, step.dense.box()
        if ((origin <= low) | (origin >= high)).any():
            diagonal = state.hessian.diagonal().abs().clamp(min=_TINY)
            state.hessian = state.hessian.from_diagonal(diagonal, rank)
            state.metric = state.hessian.metric(torch.abs)


def _with_secant(
    estimate: Curvature[Any], state: QuasiNewtonState, origin: Tensor, gradient: Tensor | None
) -> Curvature[Any]:
    """Update the estimate from two whole gradients, or else from this cycle's product."""
    cycle, metric = state.cycle, state.metric
    if gradient is not None and cycle.paired:
        return estimate.secant(origin - cycle.position, gradient - cycle.gradient)
    if cycle.product_key and cycle.count >= cycle.product_due:
        whitened = _product_direction(cycle)
        surprise = (cycle.product / cycle.ratios - whitened).norm()
        cycle.product_due = cycle.count + (1 if surprise > _SURPRISE else _PRODUCT_GAP)
        return estimate.secant(metric.colour(whitened), metric.dual(cycle.product))
    return estimate
