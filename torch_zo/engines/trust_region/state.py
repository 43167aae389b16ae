"""What the state remembers. Vectors hold only the elements that the bounds leave free."""

import math
from dataclasses import dataclass
from statistics import fmean

from torch import Tensor

from ...state.records import later, omitted
from ..cmaes.strategy import CMAES

# Chosen: each pair of repeats weighs this much in the noise, which may change as the loss falls.
_PAIR_WEIGHT = 0.25
# Chosen: noise above this share of the squared loss could carry it to zero, and is not relative.
_LARGEST_SHARE = 0.04


@dataclass(frozen=True)
class Noise:
    """The variance between repeats at one point: as it is, and over the squared loss."""

    absolute: float = 0.0
    relative: float = 0.0

    def after(self, repeats: list[float], rounding: float) -> "Noise":
        """With these repeats taken in. Differences within `rounding` are no sign of noise."""
        if max(repeats) - min(repeats) <= rounding and not self.absolute:
            return self
        mean, weight = fmean(repeats), _PAIR_WEIGHT if self.absolute else 1.0
        variance = sum((each - mean) * (each - mean) for each in repeats) / (len(repeats) - 1)
        share = variance / (variance + mean * mean) if variance else 0.0
        return Noise(
            self.absolute + weight * (variance - self.absolute),
            self.relative + weight * (share - self.relative),
        )

    def at(self, loss: float) -> float:
        """The standard deviation at this loss: the lower guess, which is sooner corrected."""
        scaled = self.relative * loss * loss if self.relative < _LARGEST_SHARE else 0.0
        return math.sqrt(min(self.absolute, scaled or math.inf))


@dataclass(eq=False, kw_only=True)
class TrustRegionState:
    """The trust region is centre + frame @ u for ‖u‖ ≤ 1."""

    points: Tensor  # recent samples, newest first, padded to a fixed number
    losses: Tensor  # theirs, and infinity for the padding
    centre: Tensor
    frame: Tensor
    inverse: Tensor  # of the frame
    hessian: Tensor  # with respect to u
    sizes: Tensor  # each element's first probe, which stands for its scale
    low: Tensor  # the bounds, and hidden_constraints where the loss was found undefined
    high: Tensor
    loss: float  # at the centre
    noise: Noise = Noise()
    age: int = 0  # steps that found the closure unchanged
    missed: bool = False  # whether the latest trial fell short of its promise
    blocked: bool = False  # whether it had no loss at all
    repairs: int = 0  # probes spent on the slopes since the region last changed
    scale: float = 1.0  # of the region, over its largest since the last look for a kink
    kinked: bool = False  # whether that look found one
    mark: float = math.inf  # the loss at the latest progress that stood clear of noise
    lingered: int = 0  # queries since then
    resting: int = 0  # steps to search before the region opens again
    rests: int = 0  # times in a row that it closed with nothing gained
    spent: int = omitted(0)  # queries in this window
    trend: tuple[float, ...] = omitted(())  # the loss at the end of the latest windows
    challenges: int = omitted(0)  # populations that have ended
    evolution: CMAES | None = later()  # while one shares the queries ...
    leads: bool = omitted(False)  # ... or has them all, since it found the centre
