"""Corrects the Hessian estimate from a sweep's curvatures and from one secant pair."""

import math

import torch
from torch import Tensor

from ..curvature import STRUCTURES, Curvature, Metric
from ..perturb import noise
from ..perturb.space import UpdateOverflow
from ..probing import Move
from ..step import Step
from .state import Block, Sweep

# Noisy sweeps that stay on the coordinates. Once the columns mix, a wrong scale is slow to find.
_PLAIN_SWEEPS = 4


def note_curvatures(step: Step, state: Sweep, block: Block, loss: float) -> None:
    """Keep the block's curvature ratios, pulled toward 1 as far as their noise requires."""
    squares, size = block.radii.square(), step.space.size
    ratios, blur = block.bends / squares, math.sqrt(6) * (state.noise + state.roughness) / squares
    if not state.sweeps:
        ratios = torch.maximum(ratios.abs(), blur).clamp(min=1e-8 * ratios.abs().mean())
    elif not (state.unsettled or state.noise):
        ratios = ratios.abs().clamp(min=0.3 if state.sweeps > 1 else 0.01)
    else:
        weight = min(max(0.2, 1 / (1 + state.sweeps)), size / (1 + state.averaged))
        if not state.unsettled:
            weight = max(weight, min(1.0, 0.1 / (size * float(blur.square().mean()) + 1e-300)))
        ratios = (1 + weight * (ratios.clamp(min=0) - 1)).clamp(min=0.3)
    # No column may grow until its probe is out of reach, or past what rounding can show.
    rounding = 4 * step.probe.resolution * abs(loss)
    reach = (2 * state.overreach(block.probes) * state.radius / block.radii).square()
    if state.sweeps < _PLAIN_SWEEPS:  # A clearly positive bend shows the element's own scale.
        reach = reach.where(block.bends < 4 * (rounding + state.noise), 0.0)
    least = torch.maximum(reach.clamp(max=1), rounding / squares).clamp(1e-12, 2)
    state.ratios = state.ratios.index_copy(0, block.indices, torch.maximum(ratios, least))


def note_product(step: Step, state: Sweep, metric: Metric, block: Block) -> None:
    """The block's entries of H·p for this sweep's random p, at one more query for each column.

    Where a step sees only part of the gradient, this stands in for a gradient difference.
    """
    if not state.cursor:
        state.product_key = step.space.key(noise.SECOND)
    across = metric.colour(_product_direction(state)) * state.radius
    shifted: list[Move] = [(across, 1.0), *((probe + across, 1.0) for probe in block.probes)]
    base, *losses = step.probe.at(shifted)
    mixed = block.plus.new_tensor(losses) - block.plus - base + block.centre
    state.product = state.product.index_copy(0, block.indices, mixed / (block.radii * state.radius))


def _product_direction(state: Sweep) -> Tensor:
    like = state.product
    return (
        noise.values(state.product_key, 0, len(like), None, like.device).to(like) / len(like) ** 0.5
    )


def end_sweep(
    step: Step, state: Sweep, estimate: Curvature, metric: Metric, gradient: Tensor | None
) -> Metric:
    """Store the new estimate and return its metric. `gradient` is the whole one, if exact."""
    origin, estimate = step.dense.origin, estimate.stretch(metric, state.ratios)
    if gradient is not None and state.paired:
        move = origin - state.position
        # A move far shorter than the probes changes the gradient by rounding error only.
        if move @ estimate.times(move) > 1e-3 * state.radius**2:
            estimate = estimate.secant(move, gradient - state.gradient)
    elif state.product_key and state.sweeps >= state.product_due:
        whitened = _product_direction(state)
        estimate = estimate.secant(metric.colour(whitened), metric.dual(state.product))
        surprise = (state.product / state.ratios - whitened).norm()
        state.product_due = state.sweeps + (1 if surprise > 2 else 4)
    state.paired, state.product_key = gradient is not None, 0
    if gradient is not None:
        state.position, state.gradient = origin.clone(), gradient
    else:
        state.averaged += 1
    if not estimate.diagonal().isfinite().all():
        raise UpdateOverflow
    if state.sweeps < _PLAIN_SWEEPS:
        state.scales = 2 * max(state.radius, state.square**0.5) / estimate.diagonal().abs().sqrt()
    state.sweeps, state.ratios = state.sweeps + 1, torch.ones_like(state.ratios)
    if (
        state.unsettled > 2
        and state.sweeps < _PLAIN_SWEEPS
        and type(estimate) is STRUCTURES["full"]
    ):
        refined = estimate.metric(lambda values: values.abs().clamp(min=1e-300))
    else:
        refined = estimate.refine(metric, step.space.key(noise.ROTATION))
    step.run["hessian"], step.run["metric"] = estimate.state, refined.state
    return refined
