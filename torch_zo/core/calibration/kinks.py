"""Gains for a loss with kinks, whose curvature depends on the length at which it is measured.

A short probe sees either no curvature or a huge one, so a gain from it is far too large or too
small. Here curvature is measured at the `stride`, which is about the length of a step.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..step import Step
from .diagnosis import has_changed
from .limits import TINY_SIZE, largest_size, rounding_floor, typical_size
from .progress import Progress
from .scales import KINKED, Scales

# Chosen: q differs between two probe sizes if it does by this many times its rounding floor.
_ABOVE_ROUNDING = 4
# Chosen: a loss is piecewise linear if its second difference is below the rounding floor, while its
# first difference is this many times above it.
_LINEAR = 1e3
# Chosen: the weight of a new measurement at the stride. Few directions cross the same kinks.
_WEIGHT = 0.3
# Chosen: the stride shrinks by at most a factor e in this many directions for each element. On a
# ridge every stride seems too long, and one that shrank freely would stop there.
_PACE = 15
# Chosen: the stride does not grow while progress justifies less than this share of a step.
_LOW_SHARE = 0.4
# Chosen: a probe is at least this share of the stride, so that it smooths the kinks in a step.
LEAST_PROBE = 0.2
# Chosen: on changing batches, the share of a step stays below one over this.
_SHARE_DIVISOR = 5
# Chosen: a slope this many times the recent ones prompts a new test for changing batches.
_SUDDEN = 5
# Chosen: before any kink has shown, a slope this many times the recent ones is an outlier.
_OUTLYING = 30
# Chosen: the distance D of AdaGrad's gain: a share of the parameters' largest size, or of the
# stride while they are near zero.
_SHARE_OF_EXTENT, _SHARE_OF_STRIDE = 0.6, 0.1
# Derived: in a box, D is the distance from its middle to a bound.
_SHARE_OF_WIDTH = 0.5
# Chosen: its sum of squares is k times a mean over about the last quarter of the k steps, so that
# steep first steps do not slow the whole run.
_FORGETTING = 4


class Stepping(NamedTuple):
    """How a method steps between two measurements."""

    samples: int
    steps: int
    progress: Progress


def suspected(step: Step, scales: Scales, line: dict[float, float]) -> bool:
    """True if the five losses of this line fit no parabola, or lie on a straight line."""
    full, half = (abs(line[k] + line[-k] - 2 * line[0]) / k**2 for k in (1, 0.5))
    floor = rounding_floor(step, line[0])
    uneven = max(full, half) > KINKED * min(full, half) + _ABOVE_ROUNDING * floor
    return scales.noise <= floor and (uneven or full <= floor < abs(line[1] - line[-1]) / _LINEAR)


def is_ready(step: Step, scales: Scales) -> tuple[bool, Scales]:
    """Once kinks have shown, stand still for one step, to see whether the closure changes."""
    if not scales.stride or scales.fixed is not None:
        return True, scales
    loss = step.probe.centre()
    if scales.expected is None:
        return False, replace(scales, expected=loss)
    return True, replace(
        scales, expected=None, fixed=not has_changed(step, [loss], scales.expected)
    )


def retested(step: Step, scales: Scales, earlier: Scales, slope: float) -> Scales:
    """Test again for a changing closure after a sudden slope.

    Two batches on a hinge's flat side can pass for one.
    """
    if earlier.fixed and slope > _SUDDEN * earlier.slope:
        return replace(scales, fixed=None, expected=step.probe.centre())
    return scales


def least_curvature(scales: Scales, square: float, samples: int) -> tuple[Scales, float]:
    """Return the inverse of the largest safe gain, for slopes with this mean square.

    If few batches have a slope, those between them seem to show steady progress, which raises the
    gain just before a steep one. So on changing batches the gain is at most AdaGrad's, D/√(Σĝ²).
    So it is in a box, where the slopes stay steep at the minimum, and their noise would keep the
    elements off their bounds. Before any kink has shown, a step on an outlying slope is at most one
    probe long.
    """
    outlying = not scales.stride and square > _OUTLYING**2 * scales.slope * scales.slope > 0
    least = math.sqrt(square / samples) / scales.eps if outlying else 0.0
    distance = _SHARE_OF_WIDTH * scales.width
    if scales.stride and not scales.fixed:
        reach = max(_SHARE_OF_EXTENT * scales.extent, _SHARE_OF_STRIDE * scales.stride, TINY_SIZE)
        distance = min(distance, reach)
    if distance == math.inf:
        return scales, least
    steps = scales.steps + 1
    weight = min(1.0, _FORGETTING / steps)
    mean = scales.mean_square + weight * (square / samples - scales.mean_square)
    least = max(least, math.sqrt(steps * mean) / distance)
    return replace(scales, steps=steps, mean_square=mean), least


def safe_share(scales: Scales, share: float) -> float:
    """Cut a large share on changing batches, where too long a step shows in the loss only late."""
    return share / (1 + _SHARE_DIVISOR * share) if scales.stride and not scales.fixed else share


def remeasured(step: Step, scales: Scales, direction: Any, loss: float, how: Stepping) -> Scales:
    """Take a second difference at the stride, and move that toward the step which it allows."""
    stride = scales.stride or max(2 * scales.eps, scales.most if scales.most < math.inf else 0.0)
    ends = step.probe.attempt([(direction[0], stride), (direction[0], -stride)])
    if math.inf in ends:  # Steps this long would leave the region where the loss is defined.
        return replace(scales, stride=scales.stride / 2)
    rise = abs(sum(ends) - 2 * loss) / stride
    rise = scales.rise + _WEIGHT * (rise - scales.rise) if scales.stride else rise
    # It aims at twice that step, since a kink right at the origin inflates the second difference.
    factor = 2 * math.sqrt(how.samples) * scales.slope / (rise or TINY_SIZE)
    if how.progress.tested and how.progress.share < _LOW_SHARE:
        factor = min(factor, 1.0)
    slowest = math.exp(-how.samples * how.steps / (_PACE * step.space.size))
    stride *= min(max(math.sqrt(factor), slowest, 0.5), 2)
    stride = max(min(stride, largest_size(step)), TINY_SIZE)
    extent = scales.extent if scales.fixed else max(scales.extent, typical_size(step))
    return replace(scales, stride=stride, rise=rise, extent=extent)
