"""Measures curvature at the length of a step, for a loss whose kinks make it depend on length.

A short probe sees either no kink or an endless curvature, so a gain from it is reckless or nil.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..measure.step import Step
from .limits import TINY_SIZE, largest_size, rounding_floor, typical_size
from .progress import LARGEST_SHARE, Progress
from .scales import KINKED, Scales

# Chosen: q at two sizes differs for certain once it does by this many times its rounding floor.
_ABOVE_ROUNDING = 4
# Chosen: a loss with no readable q is linear if its slope is this many times more readable.
_LINEAR = 1e3
# Chosen: the weight of a new rise. Few directions cross the same kinks.
_RISE_WEIGHT = 0.3
# Chosen: the stride shrinks by at most a factor e in this many directions for each element. On a
# ridge every stride looks too long, and one that shrank freely would stop there.
_PACE = 15
# Chosen: it does not grow while progress justifies less than this share of a step.
_LOW_SHARE = 0.4
# Chosen: a probe is at least this share of it, and so smooths the kinks that a step will cross.
LEAST_PROBE = 0.2
# Chosen: on changing batches, the share of a step stays below one over this.
_WARINESS = 5
# Chosen: halving a probe multiplies q by 2 at most on a convex loss, and by more on a rough one.
_ROUGHISH = 2.1
# Chosen: a slope this many times the recent ones may be that of another batch.
_SUDDEN = 5
# Chosen: one this many times as steep comes from beyond a kink that no measurement has seen.
_STRANGE = 30
# Chosen: on changing batches, all steps together add about this much noise to an element: a share
# of the parameters' size, or of the stride while they are near zero.
_SHARE_OF_EXTENT, _SHARE_OF_STRIDE = 0.4, 0.1
# Chosen: their mean square covers about the last quarter of the run.
_FORGETTING = 4


class Stepping(NamedTuple):
    """How a method steps between two measurements."""

    samples: int
    steps: int
    progress: Progress


def suspected(step: Step, scales: Scales, line: dict[float, float]) -> bool:
    """Whether this line, at a size and at half of it, is far from any parabola, or has no bend."""
    full, half = (abs(line[k] + line[-k] - 2 * line[0]) / k**2 for k in (1, 0.5))
    floor = rounding_floor(step, line[0])
    uneven = max(full, half) > KINKED * min(full, half) + _ABOVE_ROUNDING * floor
    return scales.noise <= floor and (uneven or full <= floor < abs(line[1] - line[-1]) / _LINEAR)


def is_ready(step: Step, scales: Scales) -> tuple[bool, Scales]:
    """Once kinks have shown, stand still for one step, to see whether the closure changes."""
    if not scales.stride or scales.fixed is not None:
        return True, scales
    loss = step.probe.centre()
    if scales.held is None:
        return False, replace(scales, held=loss)
    return True, replace(
        scales, held=None, fixed=abs(loss - scales.held) <= rounding_floor(step, loss)
    )


def doubted(step: Step, scales: Scales, earlier: Scales, slope: float) -> Scales:
    """Two batches on the flat side of a hinge look like one; a sudden slope casts doubt."""
    if earlier.fixed and slope > _SUDDEN * earlier.slope:
        return replace(scales, fixed=None, held=step.probe.centre())
    return scales


def restraint(scales: Scales, square: float, samples: int) -> tuple[Scales, float]:
    """The least curvature for a step on slopes of this mean square.

    Where few batches have a slope, a quiet spell looks like steady progress, and raises the gain
    just before the next one. So step k stays within extent/√k, and before kinks have shown, a step
    on a strange slope within a probe.
    """
    if not scales.stride:
        strange = square > _STRANGE**2 * scales.slope * scales.slope > 0
        return scales, math.sqrt(square / samples) / scales.eps if strange else 0.0
    if scales.fixed:
        return scales, 0.0
    walked = scales.walked + 1
    jolt = scales.jolt + min(1.0, _FORGETTING / walked) * (square / samples - scales.jolt)
    room = max(_SHARE_OF_EXTENT * scales.extent, _SHARE_OF_STRIDE * scales.stride, TINY_SIZE)
    return replace(scales, walked=walked, jolt=jolt), math.sqrt(walked * jolt) / room


def held_back(scales: Scales, share: float) -> float:
    """On changing batches too long a step shows in the loss only late, so large shares are cut."""
    return share / (1 + _WARINESS * share) if scales.stride and not scales.fixed else share


def remeasured(step: Step, scales: Scales, direction: Any, loss: float, how: Stepping) -> Scales:
    """After two probes at the stride, which then moves toward the step that they allow."""
    stride = scales.stride or max(2 * scales.eps, scales.most if scales.most < math.inf else 0.0)
    ends = step.probe.attempt([(direction[0], stride), (direction[0], -stride)])
    if math.inf in ends:  # Steps this long would leave the region where the loss is defined.
        return replace(scales, stride=scales.stride / 2)
    rise = abs(sum(ends) - 2 * loss) / stride
    rise = scales.rise + _RISE_WEIGHT * (rise - scales.rise) if scales.stride else rise
    # It aims twice as far where progress shows at once, or where ripples make it look too long.
    stretch = 2 if scales.fixed or scales.half > _ROUGHISH * scales.full else 1
    factor = stretch * math.sqrt(how.samples) * scales.slope / (rise or TINY_SIZE)
    if how.progress.tested:
        thriving = how.progress.share >= LARGEST_SHARE
        factor = max(factor, 1.0) if thriving else factor
        factor = min(factor, 1.0) if how.progress.share < _LOW_SHARE else factor
    slowest = math.exp(-how.samples * how.steps / (_PACE * step.space.size))
    stride *= min(max(math.sqrt(factor), slowest, 0.5), 2)
    stride = max(min(stride, largest_size(step)), TINY_SIZE)
    extent = scales.extent if scales.fixed else max(scales.extent, typical_size(step))
    return replace(scales, stride=stride, rise=rise, extent=extent)
