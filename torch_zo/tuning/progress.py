"""Chooses how much of a noise-free step to take, from the progress that steps really make."""

import math
from dataclasses import dataclass

# Chosen: fine-tuning on minibatches is the least forgiving case; 0.1 diverged there.
_FIRST_SHARE = 0.03
# Chosen: the gain rests on a noisy curvature, so the share stays below the ideal 1.
LARGEST_SHARE = 0.8
# Guard: a share of zero would promise nothing, and so never recover.
_LEAST_SHARE = 1e-6
# Chosen: measurements of curvature to average, in quick progress and in heavy noise.
SHORTEST_MEMORY, _LONGEST_MEMORY = 4.0, 24.0
# Chosen: between those, memory times share, as the curvature changes with the distance moved.
_MEMORY_SPAN = 0.6
# Chosen: steps between looks at the regression; fewer points give no usable standard error.
_LOOK_EVERY = 8
# Chosen: a window ends when its error is this share of what it found, or of what it expected.
_PRECISION = 0.25
# Chosen: steps are timid if this many promised less than this share of the loss's spread.
_TIMID_STEPS, _TIMID_PROMISE = 16, 0.015
# Chosen: timid steps grow by this factor until a window first shows a result.
_TIMID_GROWTH = 2
# Chosen: the length of a window whose finding is taken at face value.
_WINDOW = 256
# Chosen: the weight of a finding, from the longest windows to the shortest.
_LEAST_TRUST, _MOST_TRUST = 0.5, 2.0
# Chosen: how far one window may move the share.
_MOST_SHRINKING, _MOST_GROWTH = 0.5, 4


@dataclass(frozen=True)
class Progress:
    """Regresses the loss y on the decrease x that first-order terms promised, window by window.

    If a share ρ of the measured slopes is signal, steps of `share` deliver ρ − share/2 of
    their promise. A window ends once that ratio is known well enough to act on.
    """

    share: float = _FIRST_SHARE
    tested: bool = False  # whether any window has shown a result
    count: int = 0  # steps in this window
    promised: float = 0.0
    mean_x: float = 0.0
    mean_y: float = 0.0
    xx: float = 0.0  # sums of products about those means
    xy: float = 0.0
    yy: float = 0.0

    @property
    def memory(self) -> float:
        """Measurements of curvature to average: few while progress is quick, many in noise."""
        return min(_LONGEST_MEMORY, max(SHORTEST_MEMORY, _MEMORY_SPAN / self.share))

    def after(self, loss: float, promise: float, most: float = LARGEST_SHARE) -> "Progress":
        """Note a step that began at `loss` and promised to lower it by `promise`."""
        count, dx, dy = self.count + 1, self.promised - self.mean_x, loss - self.mean_y
        mean_x, mean_y = self.mean_x + dx / count, self.mean_y + dy / count
        xx = self.xx + dx * (self.promised - mean_x)
        xy, yy = self.xy + dx * (loss - mean_y), self.yy + dy * (loss - mean_y)
        promised = self.promised + promise
        window = Progress(self.share, self.tested, count, promised, mean_x, mean_y, xx, xy, yy)
        return window if count % _LOOK_EVERY or not xx > 0 else window._judged(most)

    def _judged(self, most: float) -> "Progress":
        """A new window if this one has shown enough, else this one."""
        delivered = -self.xy / self.xx
        error = math.sqrt(max(self.yy + delivered * self.xy, 0.0) / (self.count - 2) / self.xx)
        if error < max(_PRECISION * self.share, _PRECISION * abs(delivered)):
            return Progress(min(self._justified(delivered), most), True)
        if self._timid() and not self.tested:
            return Progress(min(_TIMID_GROWTH * self.share, most))
        return self if math.isfinite(error) else Progress(self.share, self.tested)

    def _timid(self) -> bool:
        """Steps that promise next to nothing can do no harm, and would never show a result."""
        if self.count < _TIMID_STEPS:
            return False
        return self.promised < _TIMID_PROMISE * math.sqrt(self.yy / self.count)

    def _justified(self, delivered: float) -> float:
        """The share for the next window.

        A short window can be bold, as the next one soon corrects it. A long one reports mostly
        on the past, when more of a slope was signal than is now.
        """
        trust = min(max(_WINDOW / self.count, _LEAST_TRUST), _MOST_TRUST)
        wanted = max(self.share / 2 + trust * delivered, _MOST_SHRINKING * self.share, _LEAST_SHARE)
        return min(wanted, _MOST_GROWTH * self.share)
