"""Chooses how far sweeps probe: clear of noise and roughness, and short of where a bowl ends."""

import math

import torch
from torch import Tensor

from ...measure.step import Step
from ...tuning.limits import TINY_SIZE, largest_size, rounding_floor, smallest_size
from .state import Block, Sweep

# Chosen: radius² must be this many times the roughness, and the rounding floor, to show a bend.
_ABOVE_ROUGHNESS, _ABOVE_ROUNDING = 8, 4
# Chosen: a probe's largest entry may be three times the limit on a root mean square.
_PEAK_TO_MEAN = 3
# Chosen: a probe is this many times the shortest that the parameters' dtype resolves.
_ABOVE_GRAIN = 4.0
# Chosen: how far one sweep may move the radius. It must shrink as fast as Newton steps do.
_MOST_SHRINKING, _MOST_GROWTH = 0.05, 4.0
# Chosen: a block counts as at least this share of a sweep, or long sweeps would never adapt.
LEAST_SHARE = 0.1
# Chosen: one column in this many is measured again at a wider radius.
_COLUMNS_PER_TEST = 12
# Chosen: wider probes show a cubic term if its square is this many times what noise would give.
_CUBIC_EVIDENCE = 4
# Chosen: they show a quartic term if second_differences change by half, plus this many times the noise.
_QUARTIC_EVIDENCE = 4
# Chosen: probes narrow faster than they widen, since bias does not average out and noise does.
_NARROWING, _WIDENING = 0.7, 1.25
# Chosen: the range of radius² over the noise. A bend's own error is √6 times the noise.
_NARROWEST, _WIDEST = 6.0, 1e8
# Chosen: a probe that uses this share of an element's reach extends that reach.
_NEAR_REACH = 0.4
# Chosen: columns measured again at half the radius, to look for roughness.
_ROUGHNESS_TESTS = 3
# Chosen: a convex loss keeps at most half of its bend there; above this share it is rough.
_ROUGH = 0.7


def probe(step: Step, sweep: Sweep, indices: Tensor, columns: Tensor, loss: float) -> Block:
    """Measure both ways along each column."""
    radii = _radii(step, sweep, columns, loss)
    probes = columns * radii.unsqueeze(1)
    lines = step.probe.lines(probes, 1.0, (0, 1, -1))
    centre, plus, minus = radii.new_tensor([[line[k] for line in lines] for k in (0, 1, -1)])
    if not step.options.probe_inside:  # Otherwise the centre may have been shifted.
        centre = torch.full_like(centre, loss)
    return Block(indices, probes, radii, centre, plus, minus)


def _radii(step: Step, sweep: Sweep, columns: Tensor, loss: float) -> Tensor:
    space = step.dense
    floor = sweep.clearance * sweep.noise + _ABOVE_ROUGHNESS * sweep.roughness
    floor += _ABOVE_ROUNDING * rounding_floor(step, loss)
    sweep.radius = max(sweep.radius, math.sqrt(floor))
    # Long enough that rounding the parameters does not bend a probe, and within reach.
    grain = (columns.abs() @ space.origin.abs()) / columns.square().sum(1)
    bounded = _PEAK_TO_MEAN * largest_size(step) / columns.abs().amax(1)
    reach = torch.minimum(1 / sweep.overreach(columns), bounded)
    sweep.radius = min(sweep.radius, float(reach.max()))
    radii = smallest_size(step, _ABOVE_GRAIN) * grain
    radii = torch.minimum(reach, radii.clamp(min=sweep.radius))
    typical = float((radii * columns.square().mean(1).sqrt()).mean())
    size, widths = step.sizes(typical)
    if all(group["auto_eps"] for group in step.groups):
        return radii * (size / typical)
    # A given eps fixes each probe's root mean square, weighted group by group.
    return size / (columns / space.spread(widths)).square().mean(1).sqrt()


def follow(sweep: Sweep, wanted: float, share: float) -> None:
    """Move the radius toward `wanted`; a block that is a small share of a sweep counts less."""
    factor = min(max(wanted / sweep.radius, _MOST_SHRINKING), _MOST_GROWTH)
    sweep.radius = max(sweep.radius * factor ** max(share, LEAST_SHARE), TINY_SIZE)


def _rescaled(step: Step, block: Block, count: int, factor: float) -> tuple[Tensor, Tensor]:
    """First and second differences along the first probes, at another length."""
    shifted = step.options.probe_inside  # Then these lines have a centre of their own.
    lines = step.probe.lines(block.probes[:count], factor, (0, 1, -1) if shifted else (1, -1))
    plus, minus = block.plus.new_tensor([[line[k] for line in lines] for k in (1, -1)])
    return plus - minus, plus + minus - 2 * (lines[0][0] if shifted else block.centre[:count])


def clear_the_noise(step: Step, sweep: Sweep, block: Block) -> None:
    """Widen the probes, which drowns noise, until wider ones show the loss is not quadratic."""
    distorted = _beyond_quadratic(step, sweep, block)
    clearance = sweep.clearance * (_NARROWING if distorted else _WIDENING)
    sweep.clearance = min(max(clearance, _NARROWEST), _WIDEST)
    if distorted:
        sweep.scales = _NARROWING * sweep.scales
    elif sweep.clearance < _WIDEST and sweep.overreach(block.probes).max() > _NEAR_REACH:
        sweep.scales = _WIDENING * sweep.scales.clamp(min=sweep.span)
    if not sweep.unsettled:
        sweep.radius = min(sweep.radius, math.sqrt(sweep.clearance * sweep.noise))


def _beyond_quadratic(step: Step, sweep: Sweep, block: Block) -> bool:
    """Whether wider probes show a cubic or a quartic term.

    The test reaches further as the gain falls, because averaging removes noise but not bias.
    """
    count, wide = 1 + len(block.probes) // _COLUMNS_PER_TEST, math.sqrt(1 + sweep.gain**-0.5)
    first, second = _rescaled(step, block, count, wide)
    odd, second_differences = (
        first / wide - (block.plus - block.minus)[:count],
        block.second_differences[:count],
    )
    noise, change = sweep.noise, (second / wide**2 - second_differences).abs().mean()
    cubic = float(odd.square().mean()) > _CUBIC_EVIDENCE * (1 + wide**-2) * noise * noise
    return cubic or bool(change > second_differences.abs().mean() / 2 + _QUARTIC_EVIDENCE * noise)


def note_roughness(step: Step, sweep: Sweep, block: Block) -> None:
    """After a poor line search: see if the probes met jumps or ripples rather than a slope.

    Halving a probe at least halves the second difference of any convex loss, kinks included.
    """
    full = float(block.second_differences[:_ROUGHNESS_TESTS].abs().mean())
    first, second = _rescaled(step, block, _ROUGHNESS_TESTS, 0.5)
    half = float(second.abs().mean())
    if half > _ROUGH * full or not (half or first.any()):
        sweep.roughness = max(sweep.roughness, half, full)
