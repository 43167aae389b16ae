"""The one estimate of noise, and the tests for an objective that has changed.

Noise shows as a difference between repeats at one point within a step. A change shows between
steps, in one of two ways:

- A point whose loss is known gives another loss (`has_changed`). New batches do that too.
- The loss, the range of a step's probes or the curvature jumps and stays there (`has_jumped`). This
  needs no point to be measured twice, and ordinary batches do not cause it.
"""

import math
from dataclasses import dataclass
from statistics import fmean

from ..probing.prober import CENTRE, Move
from ..state.records import omitted
from ..step import Step
from .limits import rounding_floor

# Chosen: the weight of new repeats in the running variance, so that about five sets count.
_WEIGHT = 0.2
# Chosen: noise counts as proportional to the loss only while it is under a fifth of the loss.
_LARGEST_RELATIVE_VARIANCE = 0.04
# Chosen: a loss has changed if it is off by this many standard deviations. The noise is known only
# roughly, and may have heavy tails.
_SIGNIFICANT = 10
# Chosen: steps between tests for noise, in a closure that changes but has shown none.
_TEST_EVERY = 8
# Chosen: a closure counts as fixed after two steps without a change. Each change doubles that wait
# and adds three steps, up to 200.
FIRST_WAIT, _ADDED_WAIT, LONGEST_WAIT = 2, 3, 200
# Chosen: a jump sets the latest 6 values apart from the 8 to 16 before. With fewer, a run of
# unusual batches could pass for one.
_LATEST, _LEAST_BEFORE, _MOST_BEFORE = 6, 8, 16
# Chosen: the least factor that counts as a jump. Calibration follows smaller ones by itself.
JUMP = 100
# Chosen: it must also span this many standard deviations. A steady trend spans 2.2.
_DEVIATIONS = 3.5
# Guard: losses within this many rounding errors of each other have no spread to speak of.
_ABOVE_ROUNDING = 16


@dataclass(eq=False, kw_only=True)
class Noise:
    """The running estimate of a closure's noise, from repeats at one point."""

    noise: float = 0.0  # the standard deviation of the repeats
    relative_variance: float = omitted(0.0)  # their variance over their mean square

    def add_repeats(self, step: Step, repeats: list[float]) -> None:
        """Update the noise from losses measured at one point."""
        weight, variance = _WEIGHT if self.noise else 1.0, _variance(repeats)
        self.noise, mean = updated_noise(step, self.noise, repeats), fmean(repeats)
        if self.noise:
            relative = variance / (variance + mean * mean) if variance else 0.0
            self.relative_variance += weight * (relative - self.relative_variance)

    def noise_at(self, loss: float) -> float:
        """Return the noise at this loss: the lower of an additive and a multiplicative model's."""
        if self.relative_variance >= _LARGEST_RELATIVE_VARIANCE:
            return self.noise
        return min(self.noise, math.sqrt(self.relative_variance) * abs(loss) or math.inf)


@dataclass(eq=False, kw_only=True)
class Diagnosis(Noise):
    """The noise, and what it takes to notice that the closure has changed between steps."""

    expected: float = 0.0  # the loss at the next step's origin, if the closure stays the same
    unsettled: int = FIRST_WAIT  # the steps without a change that it takes to count as fixed


def diagnose(step: Step, diagnosis: Diagnosis) -> list[float]:
    """Measure the origin, more than once if there may be noise. Returns those losses."""
    repeats = [step.probe.centre()]
    due = not diagnosis.unsettled or step.run.steps % _TEST_EVERY == 0
    if diagnosis.noise or (due and has_changed(step, repeats, diagnosis.expected)):
        # A first surprise gets two repeats, since it may be a rare outlier.
        repeats += step.probe.at([CENTRE] * (1 if diagnosis.noise or diagnosis.unsettled else 2))
        diagnosis.add_repeats(step, repeats)
    if has_changed(step, repeats, diagnosis.expected, diagnosis.noise):
        diagnosis.unsettled = min(2 * diagnosis.unsettled + _ADDED_WAIT, LONGEST_WAIT)
    else:
        diagnosis.unsettled = max(diagnosis.unsettled - 1, 0)
    return repeats


def first_repeats(step: Step, point: Move, more: int) -> list[float]:
    """Measure the loss at this point twice, and `more` times again if the two differ."""
    repeats = step.probe.at([point, point])
    return repeats if repeats[0] == repeats[1] else repeats + step.probe.at([point] * more)


def updated_noise(step: Step, noise: float, repeats: list[float]) -> float:
    """Return the running standard deviation.

    It stays zero while repeats differ only by rounding.
    """
    if noise:
        return math.sqrt((1 - _WEIGHT) * noise * noise + _WEIGHT * _variance(repeats))
    differ = has_changed(step, [max(repeats)], min(repeats))
    return math.sqrt(_variance(repeats)) if differ else 0.0


def has_changed(step: Step, repeats: list[float], expected: float, noise: float = 0.0) -> bool:
    """True if every repeat is further from `expected` than noise and rounding explain."""
    gap = min(abs(loss - expected) for loss in repeats)
    return gap > _SIGNIFICANT * noise + rounding_floor(step, expected)


def record_curvature(step: Step, curvature: float) -> None:
    """Add a measurement from calibration to the series that `has_jumped` tests."""
    step.run.curvatures = _extended(step.run.curvatures, math.log(curvature))


def has_jumped(step: Step) -> bool:
    """Record this step's loss and the range of its probes, and test each series for a jump."""
    run, probe = step.run, step.probe
    highest, lowest = max(probe.losses), min(probe.losses)
    if not highest - lowest > _ABOVE_ROUNDING * probe.resolution * abs(highest):
        return False
    run.levels = _extended(run.levels, probe.loss)
    run.spreads = _extended(run.spreads, math.log(highest - lowest))
    if len(run.levels) < _LATEST + _LEAST_BEFORE:
        return False
    return _level_jumped(run.levels, run.spreads) or _jumped(run.spreads) or _jumped(run.curvatures)


def _extended(series: tuple[float, ...], value: float) -> tuple[float, ...]:
    return (*series[1 - _LATEST - _MOST_BEFORE :], value)


def _level_jumped(levels: tuple[float, ...], spreads: tuple[float, ...]) -> bool:
    before, gap = levels[:-_LATEST], _gap(levels)
    return gap > 0 and gap > JUMP * (max(before) - min(before) + math.exp(max(spreads[:-_LATEST])))


def _jumped(logs: tuple[float, ...]) -> bool:
    if len(logs) < _LATEST + _LEAST_BEFORE:
        return False
    before, latest = logs[:-_LATEST], logs[-_LATEST:]
    old, new = sum(before) / len(before), sum(latest) / _LATEST
    if abs(new - old) < math.log(JUMP) or _gap(logs) <= 0:
        return False
    squares = sum((each - old) ** 2 for each in before) + sum((each - new) ** 2 for each in latest)
    return abs(new - old) > _DEVIATIONS * math.sqrt(squares / (len(logs) - 2))


def _gap(values: tuple[float, ...]) -> float:
    """Return the gap between the range of the latest values and that of those before.

    It is not positive if they overlap.
    """
    before, latest = values[:-_LATEST], values[-_LATEST:]
    return max(min(latest) - max(before), min(before) - max(latest))


def _variance(losses: list[float]) -> float:
    """Return the sample variance, which is exactly zero if all the losses are equal."""
    gaps = [loss - losses[0] for loss in losses]
    mean = fmean(gaps)
    return sum((gap - mean) * (gap - mean) for gap in gaps) / (len(gaps) - 1)
