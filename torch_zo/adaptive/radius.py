"""Measures the closure's noise, and chooses how far sweeps probe."""

import math
from statistics import fmean

import torch
from torch import Tensor

from .. import calibration
from ..probing import CENTRE
from ..step import Step
from .state import WHOLE_SWEEP, Block, Sweep

_WIDEST = 1e8


def check_closure(step: Step, state: Sweep) -> float:
    """The loss at the origin. Also measures noise, and notices when the batch has changed."""
    repeats = [step.probe.centre()]
    if state.noise or (repeats[0] != state.expected and step.run["steps"] % 8 == 0):
        size = step.space.size
        repeats += step.probe.at([CENTRE] * (1 + (size // 16 if size <= WHOLE_SWEEP else 0)))
        gaps = [loss - repeats[0] for loss in repeats]
        mean = fmean(gaps)
        variance = sum((gap - mean) * (gap - mean) for gap in gaps) / (len(gaps) - 1)
        state.noise = math.sqrt(0.8 * state.noise * state.noise + 0.2 * variance)
    loss = fmean(repeats)
    if abs(loss - state.expected) > 7 * state.noise + 64 * step.probe.resolution * abs(loss):
        state.unsettled = min(2 * state.unsettled + 3, 200)
    else:
        state.unsettled = max(state.unsettled - 1, 0)
    return loss


def probe(step: Step, state: Sweep, indices: Tensor, columns: Tensor, loss: float) -> Block:
    """Measure both ways along each column."""
    radii = _radii(step, state, columns, loss)
    probes = columns * radii.unsqueeze(1)
    lines = step.probe.lines(probes, 1.0, (0, 1, -1))
    centre, plus, minus = radii.new_tensor([[line[k] for line in lines] for k in (0, 1, -1)])
    if not step.options["probe_inside"]:  # Otherwise the centre may have been shifted.
        centre = torch.full_like(centre, loss)
    return Block(indices, probes, radii, centre, plus, minus)


def _radii(step: Step, state: Sweep, columns: Tensor, loss: float) -> Tensor:
    space = step.dense
    floor = state.clearance * state.noise + 8 * state.roughness
    state.radius = max(state.radius, math.sqrt(floor + 4 * calibration.rounding_floor(step, loss)))
    # Long enough that rounding the parameters does not bend a probe, and within reach.
    grain = (columns.abs() @ space.origin.abs()) / columns.square().sum(1)
    bounded = 3 * calibration.largest_size(step) / columns.abs().amax(1)
    reach = torch.minimum(1 / state.overreach(columns), bounded)
    state.radius = min(state.radius, float(reach.max()))
    radii = calibration.smallest_size(step, 4.0) * grain
    radii = torch.minimum(reach, radii.clamp(min=state.radius))
    typical = float((radii * columns.square().mean(1).sqrt()).mean())
    size, widths = step.sizes(typical)
    if all(group["auto_eps"] for group in step.groups):
        return radii * (size / typical)
    # A given eps fixes each probe's root mean square, weighted group by group.
    return size / (columns / space.spread(widths)).square().mean(1).sqrt()


def follow(state: Sweep, wanted: float, share: float) -> None:
    """Move the radius toward `wanted`; a block that is a small share of a sweep counts less."""
    factor = min(max(wanted / state.radius, 0.05), 4.0) ** max(share, 0.1)
    state.radius = max(state.radius * factor, 1e-100)


def _rescaled(step: Step, block: Block, count: int, factor: float) -> tuple[Tensor, Tensor]:
    """First and second differences along the first probes, at another length."""
    lines = step.probe.lines(block.probes[:count], factor, (1, -1))
    plus, minus = block.plus.new_tensor([[line[k] for line in lines] for k in (1, -1)])
    return plus - minus, plus + minus - 2 * block.centre[:count]


def clear_the_noise(step: Step, state: Sweep, block: Block) -> None:
    """Widen the probes, which drowns noise, until wider ones show the loss is not quadratic.

    The test reaches further as the gain falls, because averaging removes noise but not bias.
    """
    count, wide = 1 + len(block.probes) // 12, math.sqrt(1 + state.gain**-0.5)
    first, second = _rescaled(step, block, count, wide)
    odd, bends = first / wide - (block.plus - block.minus)[:count], block.bends[:count]
    cubic = float(odd.square().mean()) > 4 * (1 + wide**-2) * state.noise * state.noise
    quartic = (second / wide**2 - bends).abs().mean() > bends.abs().mean() / 2 + 4 * state.noise
    state.clearance = min(max(state.clearance * (0.7 if cubic or quartic else 1.25), 6.0), _WIDEST)
    if cubic or quartic:
        state.scales = 0.7 * state.scales
    elif state.clearance < _WIDEST and state.overreach(block.probes).max() > 0.4:
        state.scales = 1.25 * state.scales.clamp(min=state.span)
    if not state.unsettled:
        state.radius = min(state.radius, math.sqrt(state.clearance * state.noise))


def note_roughness(step: Step, state: Sweep, block: Block) -> None:
    """After a poor line search: see if the probes met jumps or ripples rather than a slope.

    Halving a probe at least halves the second difference of any convex loss, kinks included.
    """
    full = float(block.bends[:3].abs().mean())
    first, second = _rescaled(step, block, 3, 0.5)
    half = float(second.abs().mean())
    if half > 0.7 * full or not (half or first.any()):
        state.roughness = max(state.roughness, half, full)
