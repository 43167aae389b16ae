"""The closure's gradient, from one-sided probes along the directions that have repaid probing.

How far an element has moved is the sum of all gradients so far, so it shows where they are large.
Such shaped probes measure C·g, not g. At the minimum, though, the mean of g is opposite to the
penalty's gradient. One more probe measures that part exactly, and C scales only the rest, whose
mean is zero there. So shaping changes the path and the noise, and not the minimum.
"""

from typing import NamedTuple

from torch import Tensor

from ...directions import Gaussian, noise
from ...measure import stencils
from ...measure.step import Step
from ...tuning.calibration import probe_sizes
from .state import HingeState

_WHITE = Gaussian()
# Chosen: directions a step. From 10 to 30 serve alike; more would see too few batches.
_SAMPLES = 16
# Chosen: an element's variance is (its share of the squared distance + 0.1) to this power. From
# 0.75 up, those that moved first by chance would keep all the probes.
_LEAST_SHARE, _POWER = 0.1, 0.35
# Chosen: over the first steps the distance is mostly noise, so probes stay even.
_EVEN_STEPS = 10
# Chosen: correlated directions miss fine detail, so after this many probes for each element half
# of their variance is uncorrelated.
_HALF_WHITE = 20
# Chosen: C along the penalty's gradient. Above 1, as the rest of g is what finds a better basin.
_BOOST = 1.75


class Estimate(NamedTuple):
    """ĝ, and what the probes say of g·ĝ and of g times the penalty's gradient."""

    gradient: Tensor
    square: float
    along_penalty: float


def estimate(step: Step, state: HingeState, known: Tensor) -> Estimate:
    """Probe, given the penalty's gradient."""
    space, forward, (size, widths) = (
        step.dense,
        stencils.SLOPES["forward"],
        probe_sizes(step, state),
    )
    count = step.options.samples or min(_SAMPLES, space.size + 1)
    spreads, length = _spreads(step, state), float(known.norm())
    white = (
        0.0 if step.directions.white else state.probes / (state.probes + _HALF_WHITE * space.size)
    )
    rows = space.draw(step.directions, count)
    if white:
        rows = (1 - white) ** 0.5 * rows + white**0.5 * space.draw(_WHITE, count, noise.SECOND)
    rows, state.probes = rows * spreads, state.probes + count
    probes, scale = space.widen(rows, widths), 1 / step.directions.variance
    slopes = rows.new_tensor(step.probe.differences(probes, size, forward))
    # Toward a lower penalty the closure tends to rise, and so is not cut off by its floor.
    axis, along = -known / (length or 1.0), 0.0
    if length:
        (along,) = step.probe.differences(axis.unsqueeze(0), size * min(widths), forward)
        slopes, shaped = slopes - along * (probes @ axis), axis * spreads
        correlated = step.directions.correlated(shaped, space.shapes).lerp(shaped, white)
        scale *= _BOOST / float(shaped @ correlated)
    if count > 1:  # Curvature and the floor add about the same to every one-sided slope.
        slopes, count = slopes - slopes.mean(), count - 1
    gradient = scale / count * slopes @ rows / space.spread(widths) + along * axis
    square = scale / count * float(slopes @ slopes) + along * along
    return Estimate(gradient, square, -along * length)


def _spreads(step: Step, state: HingeState) -> Tensor | float:
    """Each element's standard deviation in a direction; their mean square is 1."""
    if state.count <= _EVEN_STEPS:
        return 1.0
    space = step.dense
    moved = step.directions.smoothed((space.origin - state.start).square(), space.shapes)
    variances = (moved / (float(moved.mean()) or 1.0) + _LEAST_SHARE) ** _POWER
    return (variances / variances.mean()).sqrt()
