"""Estimates the closure's gradient g from one-sided probes.

Probes are longer on elements that have moved far, since the distance is the sum of past gradients.
Probes with covariance C measure C·g, which would move the minimum. But at the minimum the mean of g
is opposite to the penalty's gradient. So one more probe measures that component exactly, and C
scales only the remainder, whose mean is zero there.

A gradient remembered for the batch serves as a control variate: the probes measure only its error.
"""

from typing import NamedTuple

from torch import Tensor

from ...core.calibration.tracking import probe_sizes
from ...core.probing import stencils
from ...core.probing.known import InformedProber
from ...core.step import Step
from ...directions import Gaussian, noise
from . import memory
from .state import HingeState

_WHITE = Gaussian()
# Chosen: the directions in one step. With many more, a run would see too few batches.
_SAMPLES = 16
# Chosen: an element's variance is (its share of the squared distance + 0.1) to this power. From
# 0.75 up, those that moved first by chance would keep all the probes.
_LEAST_SHARE, _POWER = 0.1, 0.35
# Chosen: over the first steps the distance is mostly noise, so probes stay even.
_EVEN_STEPS = 10
# Chosen: correlated directions miss fine detail, so after this many probes for each element half
# of their variance is uncorrelated.
_HALF_WHITE = 20
# Chosen: the eigenvalue of C along the penalty's gradient. Above 1, it favours the remainder of g,
# which is what finds better local minima.
_REMAINDER_GAIN = 1.75
# Chosen: the learning rate of a remembered gradient.
_LEARNING = 0.6


class Estimate(NamedTuple):
    """ĝ, and what the probes say of g·ĝ and of g times the penalty's gradient."""

    gradient: Tensor
    square: float
    along_penalty: float


def estimate(
    step: Step, probe: InformedProber, state: HingeState, penalty_gradient: Tensor
) -> Estimate:
    """Probe the closure, and return the estimate of its gradient."""
    space, forward, (size, widths) = (
        step.dense,
        stencils.SLOPES["forward"],
        probe_sizes(step, state),
    )
    count = step.options.samples or min(_SAMPLES, space.size + 1)
    spreads, length = _spreads(step, state), float(penalty_gradient.norm())
    white = (
        0.0 if step.directions.white else state.probes / (state.probes + _HALF_WHITE * space.size)
    )
    rows = space.draw(step.directions, count)
    if white:
        rows = (1 - white) ** 0.5 * rows + white**0.5 * space.draw(_WHITE, count, noise.SECOND)
    rows, state.probes = rows * spreads, state.probes + count
    probes, scale = space.widen(rows, widths), 1 / step.directions.variance
    slopes = rows.new_tensor(probe.differences(probes, size, forward))
    # Toward a lower penalty the closure tends to rise, and so is not cut off by its floor.
    axis, along = -penalty_gradient / (length or 1.0), 0.0
    if length:
        (along,) = probe.differences(axis.unsqueeze(0), size * min(widths), forward)
        slopes, shaped = slopes - along * (probes @ axis), axis * spreads
        correlated = step.directions.correlated(shaped, space.shapes).lerp(shaped, white)
        scale *= _REMAINDER_GAIN / float(shaped @ correlated)
    slopes, weight = _centred(slopes), scale / max(count - 1, 1)
    sure, square = along * axis, along * along
    if (key := memory.identify(step, probe, state)) is not None:
        # The floor cuts off a probe's fall, and so must cut off what is predicted of it.
        lowest = -probe.excess() / size - probes @ sure
        recalled = _across(memory.recall(state, key), axis)
        recalled, slopes = _explained(recalled, probes, slopes, lowest)
        sure, square = sure + recalled, square + float(recalled @ recalled)
        error = _across(slopes @ rows / space.spread(widths), axis)
        memory.keep(state, key, sure + _LEARNING * _fit(_centred(probes @ error), slopes) * error)
    gradient = weight * slopes @ rows / space.spread(widths) + sure
    return Estimate(gradient, weight * float(slopes @ slopes) + square, -along * length)


def _explained(
    recalled: Tensor, probes: Tensor, slopes: Tensor, lowest: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the recalled gradient, shrunk if the slopes contradict it, and their residuals."""
    predicted = probes @ recalled
    doubt = 1 - _fit(_centred(predicted.maximum(lowest)), slopes)
    trust = 1 - _LEARNING * min(max(doubt, 0.0), 1.0)
    return trust * recalled, slopes - _centred((trust * predicted).maximum(lowest))


def _centred(slopes: Tensor) -> Tensor:
    """Subtract the mean slope.

    Curvature and the floor add about the same to every one-sided slope.
    """
    return slopes - slopes.mean() if len(slopes) > 1 else slopes


def _across(vector: Tensor, axis: Tensor) -> Tensor:
    """Return the component orthogonal to a unit `axis`."""
    return vector - (vector @ axis) * axis


def _fit(predicted: Tensor, slopes: Tensor) -> float:
    """Return the multiple of `predicted` that is nearest to `slopes`."""
    return float(predicted @ slopes) / (float(predicted @ predicted) or 1.0)


def _spreads(step: Step, state: HingeState) -> Tensor | float:
    """Return each element's standard deviation in a direction; their mean square is 1."""
    if state.count <= _EVEN_STEPS:
        return 1.0
    space = step.dense
    moved = step.directions.smoothed((space.origin - state.start).square(), space.shapes)
    variances = (moved / (float(moved.mean()) or 1.0) + _LEAST_SHARE) ** _POWER
    return (variances / variances.mean()).sqrt()
