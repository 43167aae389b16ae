"""Chooses how much of a noise-free step to take, from the progress that steps really make."""

import math
from dataclasses import dataclass

# Chosen: the first share. It is small enough for minibatches, which are the least forgiving case.
_FIRST_SHARE = 0.03
# Chosen: the gain rests on a noisy curvature, so the share stays below the ideal 1.
LARGEST_SHARE = 0.8
# Guard: a share of zero would predict no decrease, and so never recover.
_LEAST_SHARE = 1e-6
# Chosen: measurements of curvature to average, in quick progress and in heavy noise.
SHORTEST_MEMORY, _LONGEST_MEMORY = 4.0, 24.0
# Chosen: between those limits, the memory is this over the share, since curvature changes with the
# distance moved.
_MEMORY_SPAN = 0.6
# Chosen: steps between tests of the regression. Fewer points give no usable standard error.
_TEST_EVERY = 8
# Chosen: a window ends when the ratio's standard error is under this fraction of the ratio, or of
# the share.
_PRECISION = 0.25
# Chosen: steps are too short if 16 of them predict a decrease of under 1.5% of the loss's standard
# deviation.
_TIMID_STEPS, _TIMID_DECREASE = 16, 0.015
# Chosen: such steps grow by this factor, until a window first gives a ratio.
_TIMID_GROWTH = 2
# Chosen: a window's ratio has weight 256 over its length ...
_WINDOW = 256
# Chosen: ... but within this range.
_LEAST_TRUST, _MOST_TRUST = 0.5, 2.0
# Chosen: how far one window may move the share.
_MOST_SHRINKING, _MOST_GROWTH = 0.5, 4


@dataclass(frozen=True)
class Progress:
    """Regresses the loss y on the total predicted decrease x, in consecutive windows of steps.

    If a share ρ of the measured slopes is signal, a step of `share` achieves ρ − share/2 of the
    decrease that its first-order term predicts. A window ends once that ratio is known well enough.
    """

    share: float = _FIRST_SHARE
    tested: bool = False  # True if any window has shown a result
    count: int = 0  # steps in this window
    total: float = 0.0  # the sum of those steps' predicted decreases
    mean_x: float = 0.0
    mean_y: float = 0.0
    xx: float = 0.0  # sums of products about those means
    xy: float = 0.0
    yy: float = 0.0

    @property
    def memory(self) -> float:
        """The number of curvatures to average: few while progress is quick, and many in noise."""
        return min(_LONGEST_MEMORY, max(SHORTEST_MEMORY, _MEMORY_SPAN / self.share))

    def after(self, loss: float, predicted: float, most: float = LARGEST_SHARE) -> "Progress":
        """Record a step that began at `loss`, and was predicted to lower it by this much."""
        count, dx, dy = self.count + 1, self.total - self.mean_x, loss - self.mean_y
        mean_x, mean_y = self.mean_x + dx / count, self.mean_y + dy / count
        xx = self.xx + dx * (self.total - mean_x)
        xy, yy = self.xy + dx * (loss - mean_y), self.yy + dy * (loss - mean_y)
        total = self.total + predicted
        window = Progress(self.share, self.tested, count, total, mean_x, mean_y, xx, xy, yy)
        return window if count % _TEST_EVERY or not xx > 0 else window._judged(most)

    def _judged(self, most: float) -> "Progress":
        """Return a new window if this one has shown enough, else this one."""
        ratio = -self.xy / self.xx
        error = math.sqrt(max(self.yy + ratio * self.xy, 0.0) / (self.count - 2) / self.xx)
        if error < max(_PRECISION * self.share, _PRECISION * abs(ratio)):
            return Progress(min(self._justified(ratio), most), True)
        if self._timid() and not self.tested:
            return Progress(min(_TIMID_GROWTH * self.share, most))
        return self if math.isfinite(error) else Progress(self.share, self.tested)

    def _timid(self) -> bool:
        """True if the steps are too short to harm, or ever to give a measurable ratio."""
        if self.count < _TIMID_STEPS:
            return False
        return self.total < _TIMID_DECREASE * math.sqrt(self.yy / self.count)

    def _justified(self, ratio: float) -> float:
        """Return the share for the next window.

        A short window gets a high weight, as the next one soon corrects it. A long one mostly
        describes the past, when more of a slope was signal than is now.
        """
        trust = min(max(_WINDOW / self.count, _LEAST_TRUST), _MOST_TRUST)
        wanted = max(self.share / 2 + trust * ratio, _MOST_SHRINKING * self.share, _LEAST_SHARE)
        return min(wanted, _MOST_GROWTH * self.share)
