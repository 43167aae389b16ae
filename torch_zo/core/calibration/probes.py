"""Calibration probes: differences along a few directions, at one size after another."""

import math
from statistics import fmean
from typing import Any, NamedTuple

from ...directions import Gaussian
from ...directions.noise import CALIBRATION
from ..perturb.space import Descent
from ..probing.prober import CENTRE, NonFiniteLoss
from ..step import Step
from .diagnosis import first_repeats, updated_noise
from .limits import first_size, largest_size, smallest_size, typical_size
from .scales import Scales, readable_difference

_GAUSSIAN = Gaussian()
# Chosen: further repeats if the first two differ; eight give the noise to about a quarter.
_MORE_REPEATS = 6
# Chosen: directions at each size. One alone may meet no curvature.
_DIRECTIONS = 3
# Chosen: the mean of q² starts at this multiple of (mean q)², which puts the largest eigenvalue at
# half the trace.
_FIRST_SQUARE = 1.5
# Chosen: q at half the size starts at this multiple of q, between a smooth loss's and a kink's, so
# that eps holds at first.
_FIRST_HALF = 1.5
# Chosen: sizes to try each way, which covers eight to fourteen orders of magnitude.
MOST_TRIALS = 14
# Chosen: the factor between the sizes tried on a loss that is too curved.
SIZE_FACTOR = 4.0


def draw_normal(step: Step, count: int) -> Any:
    """Draw Gaussian directions to calibrate along, correlated as those of the steps are."""
    directions = _GAUSSIAN if step.directions.white else step.directions
    return step.space.draw(directions, count, CALIBRATION)


class Trial(NamedTuple):
    """What the probes of one size show."""

    ratio: float  # second over first differences; zero if unreadable
    change: float  # the root mean square by which the probes' losses differ, beyond noise
    lowest: tuple[float, int, int]  # that probe's loss, direction and side
    scales: Scales


class Calibrator:
    """Probes the same few directions at several sizes."""

    def __init__(self, step: Step) -> None:
        repeats = first_repeats(step, CENTRE, _MORE_REPEATS)
        self.step, self.noise, typical = step, updated_noise(step, 0.0, repeats), typical_size(step)
        self.typical, self.loss = typical, fmean(repeats)
        self.floor = readable_difference(step, self.noise, repeats[0])
        given = [float(group["eps"]) for group in step.groups if not group["auto_eps"]]
        self.least, most = max([smallest_size(step, typical), *given]), largest_size(step)
        wanted = self.least if given else first_size(typical)
        self.first_size = min(max(wanted, self.least), most) * step.run.backoff
        self.most = self.first_size if step.run.backoff < 1 else most
        self.widest = self.most if step.run.backoff < 1 else largest_size(step, flat=True)
        self.directions = draw_normal(step, _DIRECTIONS)

    def at(self, size: float) -> Trial:
        """Probe at this size, and return the scales that it shows."""
        lines = self.step.probe.lines(self.directions, size, (0, 1, -1))
        first = fmean(abs(line[1] - line[-1]) / 2 for line in lines)
        second = fmean(abs(line[1] + line[-1] - 2 * line[0]) for line in lines)
        trace = max(second, self.floor) / size**2
        scales = Scales(
            eps=size if first or second else 0.0,
            least=self.least,
            noise=self.noise,
            slope=first / size,
            trace=trace,
            square=_FIRST_SQUARE * trace**2,
            full=trace,
            half=_FIRST_HALF * trace,
            count=_DIRECTIONS,
        )
        apart = math.hypot(*(line[k] - self.loss for line in lines for k in (1, -1)))
        apart /= math.sqrt(2 * _DIRECTIONS)
        change = math.sqrt(max(apart - self.noise, 0.0) * (apart + self.noise))
        lowest = min((line[k], i, k) for i, line in enumerate(lines) for k in (1, -1))
        if not second > self.floor:
            return Trial(0.0, change, lowest, scales)
        return Trial(second / first if first else math.inf, change, lowest, scales)

    def wider(self, size: float) -> Trial | None:
        """Like `at`, but None if the loss is undefined in much of what it sees."""
        probe, failures = self.step.probe, self.step.probe.failures
        before, probe.undefined = probe.undefined, False
        try:
            trial = self.at(size)
            return None if probe.undefined and probe.failures > failures + _DIRECTIONS else trial
        except NonFiniteLoss:
            return None
        finally:
            probe.undefined |= before

    def move(self, trial: Trial) -> bool:
        """Plan a move to the trial's lowest probe, if any group has a gain."""
        _, index, side = trial.lowest
        size = side * trial.scales.eps
        rates = [-size if group["lr"] else 0.0 for group in self.step.groups]
        ones, zeros = [1.0] * len(rates), [0.0] * len(rates)
        direction = self.directions[index : index + 1]
        if any(rates):
            self.step.space.descend(Descent(direction, [1.0], rates, ones, zeros, zeros, ()))
        return any(rates)
