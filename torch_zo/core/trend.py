"""Tests whether a noisy series of losses has risen or stalled.

Both tests compare the means of two windows. The variance of the noise comes from successive
differences, which a smooth trend hardly affects: von Neumann et al., "The Mean Square Successive
Difference".
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

# Chosen: a rise is significant from this many standard errors.
_STANDARD_ERRORS = 4.0
# Chosen: a loss that falls to zero as 1/steps halves whenever the run doubles. It has stalled if it
# keeps more than this share.
_KEPT = 0.75


@dataclass(frozen=True)
class Window:
    """Running sums over some consecutive losses."""

    count: int = 0
    total: float = 0.0
    jitter: float = 0.0  # the sum of the squared differences between neighbours
    last: float = 0.0

    @classmethod
    def of(cls, losses: Iterable[float]) -> "Window":
        """Return the window that holds these losses."""
        return reduce(cls.after, losses, cls())

    @property
    def mean(self) -> float:
        """The mean loss. The window must not be empty."""
        return self.total / self.count

    def after(self, loss: float) -> "Window":
        """Return this window with one more loss."""
        change = loss - self.last if self.count else 0.0
        return Window(self.count + 1, self.total + loss, self.jitter + change * change, loss)


@dataclass(frozen=True)
class Trend:
    """Two windows that double with the run.

    When `count` is a power of two, `recent` is the run's second half, and `earlier` is its second
    quarter. The first quarter is left out, since a loss usually falls steeply there.
    """

    count: int = 0
    earlier: Window = Window()
    recent: Window = Window()

    def after(self, loss: float) -> "Trend":
        """Return this trend with one more loss."""
        if self.count.bit_count() == 1:
            return Trend(self.count + 1, self.recent, Window().after(loss))
        return Trend(self.count + 1, self.earlier, self.recent.after(loss))

    def is_due(self, first: int) -> bool:
        """True if the run has just doubled, and has at least `first` losses."""
        return self.count >= first and self.count.bit_count() == 1 and self.earlier.count > 0


def has_risen(
    earlier: Window, later: Window, margin: float = 0.0, errors: float = _STANDARD_ERRORS
) -> bool:
    """True if the mean has risen by more than `margin`, and by this many standard `errors`."""
    return later.mean - earlier.mean > max(errors * _standard_error(earlier, later), margin)


def has_stalled(trend: Trend, first: int, falls_to_zero: bool = False) -> bool:
    """True if the latest doubling of the run, from `first` losses on, made too little progress.

    A loss that `falls_to_zero` must fall by a share of itself, and any other by a standard error.
    """
    if not trend.is_due(first):
        return False
    earlier, recent = trend.earlier.mean, trend.recent.mean
    if falls_to_zero:
        return recent > _KEPT * earlier > 0
    return earlier - recent < _standard_error(trend.earlier, trend.recent)


def _standard_error(first: Window, second: Window) -> float:
    """Return the standard error of the difference between the two means."""
    variance = (first.jitter + second.jitter) / (2 * max(first.count + second.count - 2, 1))
    return math.sqrt(variance * (1 / first.count + 1 / second.count))
