"""The first measurement of a problem's scales: a search over probe sizes."""

import math
from dataclasses import replace
from statistics import fmean, pstdev
from typing import NamedTuple

from ..directions import Gaussian
from ..directions.noise import CALIBRATION
from ..measure.probing import CENTRE, NonFiniteLoss
from ..measure.step import Step
from ..perturb.space import Descent
from . import units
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
# Chosen: a loss has levelled off if this many sizes in a row change it within this factor, ...
_LEVEL_LOOKS, _SPREAD = 3, 3.0
# Chosen: ... but one that changes by this many times the noise leaves room enough below that.
_UNBOUNDED = 40
# Chosen: probes are then this share of the size at which it levels off.
_SHARE_OF_EDGE = 0.3
# Chosen: otherwise they may grow to twice what the search found, or this share of the weights.
_LARGEST_SHARE = 0.25
# Chosen: second differences this many times the first ones mean that there is no slope.
_STATIONARY = 1e4
# Chosen: q² starts at this multiple of (mean q)², so the steepest eigenvalue at half the trace.
_FIRST_SQUARE = 1.5
# Chosen: q at half the size starts between a smooth loss's and a kink's, so eps holds at first.
_FIRST_HALF = 1.5


class _Look(NamedTuple):
    ratio: float  # second over first differences; zero if unreadable
    change: float  # the root mean square by which the probes' losses differ, beyond noise
    lowest: tuple[float, int, int]  # that probe's loss, direction and side
    scales: Scales


def search(step: Step) -> Scales:
    """Find a size at which curvature shows above noise but is small beside the slope.

    Slopes lead away from neither a saddle nor a plateau. There it plans a move to the lowest probe.
    """
    units.settle(step)
    looks = _Search(step)
    first = looks.at(looks.first_size)
    if looks.noise and (scales := looks.below_ceiling(first)):
        return scales
    best = looks.longer(first) if first.ratio < _TOO_STRAIGHT else looks.straighter(first)
    if best.ratio > _STATIONARY and looks.move(first):
        return Scales()
    if not first.scales.eps and best.lowest[0] < looks.loss and looks.move(best):
        return Scales()
    if not looks.noise and best.ratio > _TOO_CURVED and (scales := looks.below_ceiling(first)):
        return scales
    return replace(best.scales, most=max(2 * best.scales.eps, _LARGEST_SHARE * looks.typical))


def _edge(looks: list[_Look], ceiling: float, noise: float) -> _Look:
    """The first that is clearly half way up, or else where a step up fits them best."""
    for look in looks:
        if look.change > max(ceiling / 2, _SPREAD * noise):
            return look
    excess = [min(look.change, ceiling) - ceiling / 2 for look in looks]
    return looks[max(range(len(looks)), key=lambda first: sum(excess[first:]))]


class _Search:
    """Looks along the same few directions at several sizes."""

    def __init__(self, step: Step) -> None:
        repeats = step.probe.at([CENTRE, CENTRE])
        if repeats[0] != repeats[1]:
            repeats += step.probe.at([CENTRE] * _MORE_REPEATS)
        self.step, self.noise, typical = step, pstdev(repeats), typical_size(step)
        self.typical, self.loss = typical, fmean(repeats)
        self.floor = readable_bend(step, self.noise, repeats[0])
        given = [float(group["eps"]) for group in step.groups if not group["auto_eps"]]
        self.least, most = max([smallest_size(step, typical), *given]), largest_size(step)
        wanted = self.least if given else _FIRST_SIZE * (typical or 1.0)
        self.first_size = min(max(wanted, self.least), most) * step.run.caution
        self.most = self.first_size if step.run.caution < 1 else most
        self.widest = self.most if step.run.caution < 1 else largest_size(step, flat=True)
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
        apart = math.hypot(*(line[k] - self.loss for line in lines for k in (1, -1)))
        apart /= math.sqrt(2 * _DIRECTIONS)
        change = math.sqrt(max(apart - self.noise, 0.0) * (apart + self.noise))
        lowest = min((line[k], i, k) for i, line in enumerate(lines) for k in (1, -1))
        if not second > self.floor:
            return _Look(0.0, change, lowest, scales)
        return _Look(second / first if first else math.inf, change, lowest, scales)

    def wider(self, size: float) -> _Look | None:
        """Like `at`, but None if the loss is undefined in much of what it sees."""
        probe, failures = self.step.probe, self.step.probe.failures
        probe.undefined = False
        try:
            look = self.at(size)
        except NonFiniteLoss:
            return None
        return None if probe.undefined and probe.failures > failures + _DIRECTIONS else look

    def move(self, look: _Look) -> bool:
        """Plan a move to the look's lowest probe, if any group has a gain."""
        _, index, side = look.lowest
        size = side * look.scales.eps
        rates = [-size if group["lr"] else 0.0 for group in self.step.groups]
        ones, zeros = [1.0] * len(rates), [0.0] * len(rates)
        direction = self.directions[index : index + 1]
        if any(rates):
            self.step.space.descend(Descent(direction, [1.0], rates, ones, zeros, zeros, ()))
        return any(rates)

    def below_ceiling(self, first: _Look) -> Scales | None:
        """If the loss is bounded, and wider probes soon change it no more: scales short of that."""
        looks, size = [first], self.first_size
        for _ in range(_ROUNDS):
            last, size = [look.change for look in looks[-_LEVEL_LOOKS:]], _STRIDE * size
            # Noise that was underrated also looks level, so a low ceiling counts only far out.
            far = size > _STRIDE * _STRIDE * max(self.typical, 1.0)
            level = max(last) < _SPREAD * min(last) and len(last) == _LEVEL_LOOKS
            if level and min(last) > self.noise * (0.5 if far else _STRIDE):
                break
            if size > self.most or last[-1] > _UNBOUNDED * (self.noise or first.change):
                return None
            if not (look := self.wider(size)):
                return None
            looks.append(look)
        else:
            return None
        ceiling, size = fmean(last), self.first_size
        for _ in range(_ROUNDS):
            size /= _STRIDE
            if looks[0].change < max(ceiling / 2, self.noise) or size < self.least:
                break
            looks.insert(0, self.at(size))
        edge = _edge(looks[: 1 - _LEVEL_LOOKS], ceiling, self.noise)
        eps = edge.scales.eps * _SHARE_OF_EDGE * ceiling / max(edge.change, ceiling / 2)
        scales = self.at(max(eps, self.least)).scales
        return replace(scales, most=scales.eps) if scales.eps else None

    def longer(self, first: _Look) -> _Look:
        """Grow the size until curvature shows. If it never does, the first size serves."""
        size, best = self.first_size, first
        for _ in range(_ROUNDS):
            most = self.most if best.scales.eps else self.widest
            if best.ratio >= _TOO_STRAIGHT or size >= most:
                return best
            growth = min(_MOST_GROWTH, PROBE_SHARE / best.ratio) if best.ratio else _BLIND_GROWTH
            size = min(most, size * growth)
            if not (look := self.wider(size)):
                return best
            best = look
        return best if best.ratio or not first.scales.eps else first

    def straighter(self, best: _Look) -> _Look:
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
        return best
