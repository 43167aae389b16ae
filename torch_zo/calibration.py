"""Measures a problem's scales, from which `lr=None` and `eps=None` are set.

All rules compare losses with losses and lengths with lengths, so rescaling either changes
nothing. Along a Gaussian direction the slope s has E[s²] = ‖g‖² and the curvature q has
E[q] = tr H.
"""

import math
from dataclasses import dataclass
from statistics import fmean, pstdev

from .directions import Gaussian
from .perturb import shards
from .perturb.dense import DenseSpace
from .perturb.noise import CALIBRATION
from .probing import CENTRE
from .step import Step

_GAUSSIAN = Gaussian()
# A probe should be about this share of the Newton step s/q along it.
_SHARE = 0.1
_SEARCH_ROUNDS = 14


@dataclass
class Scales:
    """Running measurements; `eps` is zero until a probe has changed the loss."""

    eps: float = 0.0
    least: float = 0.0  # the smallest eps that the parameters' dtype resolves
    noise: float = 0.0  # standard deviation between repeats at one point
    slope: float = 0.0  # mean |s|
    trace: float = 0.0  # mean |q|
    square: float = 0.0  # mean q²
    full: float = 0.0  # recent mean |q| ...
    half: float = 0.0  # ... and the same at half the size
    looks: int = 0
    due: int = 0

    def curvature(self, samples: float, slope: float, kinks: bool = False) -> float:
        """The inverse of the best gain for a noise-free step along `samples` directions.

        In noise a direction counts as less than one. Where the loss is nearly linear, slopes bound
        the step to a few dozen probe lengths. With `kinks`, what looks like one is taken to have no
        curvature. Rounding on top of real curvature looks the same, so that is only for a gain
        that decays whatever happens.
        """
        trace = self.trace
        if kinks and self.half > 1.6 * self.full and not self.noise:
            trace = min(trace, 3 * _SHARE * self.slope / self.eps) or trace
        trace = max(trace, 0.03 * self.slope / self.eps, 0.01 * slope / self.eps)
        return trace / samples + min(self.steepest, trace) if trace else math.inf

    @property
    def steepest(self) -> float:
        """About the largest eigenvalue of one batch's Hessian, from the variance of q."""
        return math.sqrt(max(self.square - self.trace**2, 0.0) / 2)


def rounding_floor(step: Step, loss: float) -> float:
    """The smallest second difference that rounding of the loss leaves readable."""
    return step.probe.resolution ** (2 / 3) * abs(loss)


def typical_size(step: Step) -> float:
    """The parameters' root mean square, to four bits so that sharding cannot change it."""
    space, ranks = step.space, step.probe.ranks
    total, count = sum(space.squares()), float(space.size)
    if ranks is not None and space.sharded and not isinstance(space, DenseSpace):
        total, count = ranks.total([total, sum(shards.local(p).numel() for p in space.params)])
    fraction, exponent = math.frexp(math.sqrt(total / count))
    return math.ldexp(round(fraction * 16) / 16, exponent) if fraction < 1 else 0.0


def smallest_size(step: Step, typical: float) -> float:
    """The shortest probe that rounding of parameters of this size does not swamp."""
    return step.space.resolution**0.8 * typical


def track(step: Step, memory: float = 4.0, spreads: list[float] | None = None) -> Scales:
    """The scales: searched for at first, then remeasured ever more rarely.

    They average about `memory` measurements. `spreads` shapes streamed directions by tensor.
    """
    scales = Scales(**step.run["scales"])
    if not scales.eps:
        scales = search(step)
    elif step.run["steps"] >= scales.due:
        _remeasure(step, scales, memory, spreads)
    else:
        return scales
    scales.due = step.run["steps"] + min(1 + step.run["steps"] // 6, 48)
    step.run["scales"] = vars(scales)
    return scales


def search(step: Step) -> Scales:
    """Find a size at which curvature shows above noise but is small beside the slope."""
    repeats = step.probe.at([CENTRE, CENTRE])
    if repeats[0] != repeats[1]:
        repeats += step.probe.at([CENTRE] * 6)
    noise, typical = pstdev(repeats), typical_size(step)
    floor = 8 * noise + rounding_floor(step, repeats[0])
    given = [float(group["eps"]) for group in step.groups if not group["auto_eps"]]
    least, most = max([smallest_size(step, typical), *given]), largest_size(step)
    size = min(max(least if given else 0.01 * (typical or 1.0), least), most) * step.run["caution"]
    if step.run["caution"] < 1:
        most = size
    directions = step.space.draw(_GAUSSIAN, 3, CALIBRATION)

    def look(size: float) -> tuple[float, Scales]:
        """Second over first differences (zero if unreadable), and the scales at this size."""
        lines = step.probe.lines(directions, size, (0, 1, -1))
        first = fmean(abs(line[1] - line[-1]) / 2 for line in lines)
        second = fmean(abs(line[1] + line[-1] - 2 * line[0]) for line in lines)
        trace = max(second, floor) / size**2
        found = Scales(size if first or second else 0.0, least, noise, first / size, trace)
        found.square, found.full, found.half, found.looks = 1.5 * trace**2, trace, 1.5 * trace, 3
        return (second / first if first else math.inf) if second > floor else 0.0, found

    ratio, best = start = look(size)
    if ratio < 0.3 * _SHARE:
        for _ in range(_SEARCH_ROUNDS):
            if ratio >= 0.3 * _SHARE or size >= most:
                return best
            size = min(most, size * (min(10.0, _SHARE / ratio) if ratio else 5.0))
            ratio, best = look(size)
        return best if ratio or not start[1].eps else start[1]
    # Too curved, or too rough: smooth losses improve at smaller sizes, rough ones at larger.
    for factor in (0.25, 4.0):
        for _ in range(_SEARCH_ROUNDS):
            if ratio < 5 * _SHARE or not least <= best.eps * factor <= most:
                break
            trial_ratio, trial = look(best.eps * factor)
            if not 0 < trial_ratio < 0.7 * ratio:
                break
            ratio, best = trial_ratio, trial
    return best


def largest_size(step: Step) -> float:
    """The longest probe that the dtype and the bounds allow."""
    most = step.space.largest**0.25
    for index in range(len(step.space.params)) if any(step.space.bounds) else ():
        low, high = step.space.limits(index)
        if low is not None and high is not None and (high > low).any():
            widths = high - low
            most = min(most, 0.1 * float(widths[widths > 0].float().median()))
    return most


def _remeasure(step: Step, scales: Scales, memory: float, spreads: list[float] | None) -> None:
    size = scales.eps * step.run["caution"]
    direction = step.space.draw(_GAUSSIAN, 1, CALIBRATION)
    if spreads is not None:
        direction = [direction[0]._replace(scales=spreads)]
    (line,) = step.probe.lines(direction, size, (0, 1, -1, 0.5, -0.5))
    if scales.noise:
        repeats = step.probe.centre() - step.probe.at([CENTRE])[0]
        scales.noise = math.sqrt(0.8 * scales.noise**2 + 0.1 * repeats**2)
    q = abs(line[1] + line[-1] - 2 * line[0]) / size**2
    half = abs(line[0.5] + line[-0.5] - 2 * line[0]) * 4 / size**2
    scales.looks += 1
    weight = 1 / min(scales.looks, memory)
    scales.trace += weight * (q - scales.trace)
    scales.square += weight * (q * q - scales.square)
    scales.slope += max(weight, 0.2) * (abs(line[1] - line[-1]) / (2 * size) - scales.slope)
    scales.full += 0.4 * (q - scales.full)
    scales.half += 0.4 * (half - scales.half)
    if isinstance(step.space, DenseSpace) and all(g["auto_eps"] for g in step.groups):
        scales.least = smallest_size(step, typical_size(step))
    # Halving the size leaves q unchanged on a smooth loss, doubles it at a kink, and
    # quadruples it where rounding or noise is all there is to see.
    if scales.half > 2.8 * scales.full or len(set(line.values())) == 1:
        wanted = 1.5 * scales.eps if line[0] else scales.eps
    elif scales.half > 1.4 * scales.full:
        wanted = scales.eps  # At a kink the Newton step shrinks with the probe, without end.
    elif scales.trace:
        floor = 8 * scales.noise + rounding_floor(step, line[0])
        wanted = max(_SHARE * scales.slope / scales.trace, math.sqrt(floor / scales.trace))
    else:
        wanted = math.inf
    wanted = min(max(wanted, 0.5 * scales.eps), 1.5 * scales.eps, largest_size(step))
    scales.eps = max(wanted, scales.least, 1e-100)
