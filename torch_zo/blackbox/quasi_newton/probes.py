"""Measures a block of columns, and chooses the radius.

The radius must be large enough to rise above noise, rounding and roughness, and small enough that
the loss is nearly quadratic.
"""

import math

import torch
from torch import Tensor

from ...core.calibration.limits import TINY_SIZE, largest_size, rounding_floor, smallest_size
from ...core.step import Step
from .state import Cycle, Differences

# Chosen: radius² is at least 8 times the roughness, plus 4 times the rounding floor.
_ABOVE_ROUGHNESS, _ABOVE_ROUNDING = 8, 4
# Chosen: a probe's largest entry may be three times the limit that the bounds put on its root mean
# square.
_PEAK_TO_MEAN = 3
# Chosen: a probe is at least this many times the shortest that the parameters' dtype resolves.
_ABOVE_SPACING = 4.0
# Chosen: the range of the factor on the radius in one cycle. It must be able to shrink as fast as
# Newton steps do.
_MOST_SHRINKING, _MOST_GROWTH = 0.05, 4.0
# Chosen: a block counts as at least this share of a cycle, or long cycles would never adapt.
LEAST_SHARE = 0.1
# Chosen: in noise, one column in this many is measured again at a wider radius.
_COLUMNS_PER_TEST = 12
# Chosen: probes narrow faster than they widen, since bias does not average out and noise does.
_NARROWING, _WIDENING = 0.7, 1.25
# Chosen: the range of radius² over the noise. A second difference has √6 times the noise.
_NARROWEST, _WIDEST = 6.0, 1e8
# Chosen: the limit on a probe grows once a probe is this share of it.
_NEAR_REACH = 0.4
# Chosen: the columns that the test for roughness measures again, at half the radius.
_ROUGHNESS_TESTS = 3
# Chosen: the loss is rough if their second differences keep over this share.
_ROUGH = 0.7


def probe(step: Step, cycle: Cycle, indices: Tensor, columns: Tensor, loss: float) -> Differences:
    """Measure both ways along each column."""
    radii = _radii(step, cycle, columns, loss)
    probes = columns * radii.unsqueeze(1)
    lines = step.probe.lines(probes, 1.0, (0, 1, -1))
    centre, plus, minus = radii.new_tensor([[line[k] for line in lines] for k in (0, 1, -1)])
    if not step.options.probe_inside:  # Otherwise the centre may have been shifted.
        centre = torch.full_like(centre, loss)
    return Differences(indices, probes, radii, centre, plus, minus)


def _radii(step: Step, cycle: Cycle, columns: Tensor, loss: float) -> Tensor:
    space = step.dense
    floor = cycle.clearance * cycle.noise + _ABOVE_ROUGHNESS * cycle.roughness
    floor += _ABOVE_ROUNDING * rounding_floor(step, loss)
    cycle.radius = max(cycle.radius, math.sqrt(floor))
    # Long enough that rounding the parameters does not turn a probe, and within the limits.
    sizes = (columns.abs() @ space.origin.abs()) / columns.square().sum(1)
    bounded = _PEAK_TO_MEAN * largest_size(step) / columns.abs().amax(1)
    reach = torch.minimum(1 / cycle.share_of_reach(columns), bounded)
    cycle.radius = min(cycle.radius, float(reach.max()))
    radii = smallest_size(step, _ABOVE_SPACING) * sizes
    radii = torch.minimum(reach, radii.clamp(min=cycle.radius))
    typical = float((radii * columns.square().mean(1).sqrt()).mean())
    size, widths = step.sizes(typical)
    if all(group["auto_eps"] for group in step.groups):
        return radii * (size / typical)
    # A given eps fixes each probe's root mean square, weighted group by group.
    return size / (columns / space.spread(widths)).square().mean(1).sqrt()


def follow(cycle: Cycle, wanted: float, share: float) -> None:
    """Move the radius toward `wanted`; a block that is a small share of a cycle counts less."""
    factor = min(max(wanted / cycle.radius, _MOST_SHRINKING), _MOST_GROWTH)
    cycle.radius = max(cycle.radius * factor ** max(share, LEAST_SHARE), TINY_SIZE)


def _rescaled(step: Step, block: Differences, count: int, factor: float) -> tuple[Tensor, Tensor]:
    """Measure first and second differences along the first `count` probes, at another length."""
    shifted = step.options.probe_inside  # Then these lines have a centre of their own.
    lines = step.probe.lines(block.probes[:count], factor, (0, 1, -1) if shifted else (1, -1))
    plus, minus = block.plus.new_tensor([[line[k] for line in lines] for k in (1, -1)])
    return plus - minus, plus + minus - 2 * (lines[0][0] if shifted else block.centre[:count])


def adapt_to_noise(step: Step, cycle: Cycle, block: Differences) -> None:
    """Widen the probes, which lowers the noise in the slopes, until that biases them."""
    distorted = _beyond_quadratic(step, cycle, block)
    clearance = cycle.clearance * (_NARROWING if distorted else _WIDENING)
    cycle.clearance = min(max(clearance, _NARROWEST), _WIDEST)
    if distorted:
        cycle.reach = _NARROWING * cycle.reach
    elif cycle.clearance < _WIDEST and cycle.share_of_reach(block.probes).max() > _NEAR_REACH:
        cycle.reach = _WIDENING * cycle.reach.clamp(min=cycle.span)
    if not cycle.unsettled:
        cycle.radius = min(cycle.radius, math.sqrt(cycle.clearance * cycle.noise))


def _beyond_quadratic(step: Step, cycle: Cycle, block: Differences) -> bool:
    """True if wider probes give other slopes, as they do where the loss has a cubic term.

    They get wider as the gain falls, because averaging removes noise but not bias.
    """
    count, wide = 1 + len(block.probes) // _COLUMNS_PER_TEST, math.sqrt(1 + cycle.gain**-0.5)
    cubic = _rescaled(step, block, count, wide)[0] / wide - (block.plus - block.minus)[:count]
    variance = 2 * (1 + wide**-2) * cycle.noise * cycle.noise
    return float(cubic.square().mean()) > 2 * variance


def test_roughness(step: Step, cycle: Cycle, block: Differences) -> None:
    """After a poor line search, test whether the probes met jumps or ripples.

    Halving a probe at least halves the second difference of any convex loss, kinks included.
    """
    full = float(block.second_differences[:_ROUGHNESS_TESTS].abs().mean())
    first, second = _rescaled(step, block, _ROUGHNESS_TESTS, 0.5)
    half = float(second.abs().mean())
    if half > _ROUGH * full or not (half or first.any()):
        cycle.roughness = max(cycle.roughness, half, full)
