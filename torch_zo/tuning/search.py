"""The first measurement of a problem's scales: a search over probe sizes."""

import math
from statistics import fmean, pstdev
from typing import NamedTuple

from ..directions import Gaussian
from ..directions.noise import CALIBRATION
from ..measure.probing import CENTRE
from ..measure.step import Step
from .limits import largest_size, smallest_size, typical_size
from .scales import PROBE_SHARE, Scales, readable_bend

GAUSSIAN = Gaussian()
# Chosen: the first probe is this share of the weights' size, or of 1 if they are all zero.
_FIRST_SIZE = 0.01
# Chosen: further repeats if the first two differ; eight give the noise to about a quarter.
_MORE_REPEATS = 6
# Chosen: directions at each size. One alone may meet no curvature.
_DIRECTIONS = 3
# Chosen: sizes to try each way, which covers eight to fourteen orders of magnitude.
_ROUNDS = 14
# Chosen: second over first differences in this range are near enough to stop searching.
_TOO_STRAIGHT, _TOO_CURVED = 0.3 * PROBE_SHARE, 5 * PROBE_SHARE
# Chosen: the most that a size grows in one round, and its growth while no curvature shows.
_MOST_GROWTH, _BLIND_GROWTH = 10.0, 5.0
# Chosen: the factor between sizes on a loss that looks too curved.
_STRIDE = 4.0
# Chosen: such a stride must cut the ratio to this share; less could be chance.
_IMPROVEMENT = 0.7
# Chosen: q² starts at this multiple of (mean q)², so the steepest eigenvalue at half the trace.
_FIRST_SQUARE = 1.5
# Chosen: q at half the size starts between a smooth loss's and a kink's, so eps holds at first.
_FIRST_HALF = 1.5


class _Look(NamedTuple):
    ratio: float  # second over first differences; zero if unreadable
    scales: Scales


def search(step: Step) -> Scales:
    """Find a size at which curvature shows above noise but is small beside the slope."""
    looks = _Search(step)
    first = looks.at(looks.first_size)
    return looks.longer(first) if first.ratio < _TOO_STRAIGHT else looks.straighter(first)


class _Search:
    """Looks along the same few directions at several sizes."""

    def __init__(self, step: Step) -> None:
        repeats = step.probe.at([CENTRE, CENTRE])
        if repeats[0] != repeats[1]:
            repeats += step.probe.at([CENTRE] * _MORE_REPEATS)
        self.step, self.noise, typical = step, pstdev(repeats), typical_size(step)
        self.floor = readable_bend(step, self.noise, repeats[0])
        given = [float(group["eps"]) for group in step.groups if not group["auto_eps"]]
        self.least, most = max([smallest_size(step, typical), *given]), largest_size(step)
        wanted = self.least if given else _FIRST_SIZE * (typical or 1.0)
        self.first_size = min(max(wanted, self.least), most) * step.run.caution
        self.most = self.first_size if step.run.caution < 1 else most
        self.directions = step.space.draw(GAUSSIAN, _DIRECTIONS, CALIBRATION)

    def at(self, size: float) -> _Look:
        """The scales as seen at this size."""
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
            looks=_DIRECTIONS,
        )
        if not second > self.floor:
            return _Look(0.0, scales)
        return _Look(second / first if first else math.inf, scales)

    def longer(self, first: _Look) -> Scales:
        """Grow the size until curvature shows. If it never does, the first size serves."""
        size, (ratio, best) = self.first_size, first
        for _ in range(_ROUNDS):
            if ratio >= _TOO_STRAIGHT or size >= self.most:
                return best
            growth = min(_MOST_GROWTH, PROBE_SHARE / ratio) if ratio else _BLIND_GROWTH
            size = min(self.most, size * growth)
            ratio, best = self.at(size)
        return best if ratio or not first.scales.eps else first.scales

    def straighter(self, best: _Look) -> Scales:
        """Too curved, or too rough: smooth losses improve at smaller sizes, rough at larger."""
        for factor in (1 / _STRIDE, _STRIDE):
            for _ in range(_ROUNDS):
                size = best.scales.eps * factor
                if best.ratio < _TOO_CURVED or not self.least <= size <= self.most:
                    break
                trial = self.at(size)
                if not 0 < trial.ratio < _IMPROVEMENT * best.ratio:
                    break
                best = trial
        return best.scales
