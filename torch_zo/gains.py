"""Chooses how much of a noise-free step to take, from the progress that steps really make."""

import math
from dataclasses import dataclass

# Fine-tuning on minibatches is the least forgiving case, so every run starts where it is safe.
CAUTIOUS = 0.03
# The length of a window whose finding is taken at face value.
_WINDOW = 256


@dataclass
class Progress:
    """Regresses the loss on the decrease that first-order terms promised, window by window.

    If a share ρ of the measured slopes is signal, steps of `share` deliver ρ − share/2 of
    their promise. A window ends once that ratio is known well enough to act on.
    """

    share: float = CAUTIOUS
    tested: bool = False
    count: int = 0
    promised: float = 0.0
    mean_x: float = 0.0
    mean_y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0

    @property
    def memory(self) -> float:
        """Measurements of curvature to average: few while progress is quick, many in noise."""
        return min(24.0, max(4.0, 0.6 / self.share))

    def after(self, loss: float, promise: float, most: float = 0.8) -> "Progress":
        """Note a step that began at `loss` and promised to lower it by `promise`."""
        self.count += 1
        dx, dy = self.promised - self.mean_x, loss - self.mean_y
        self.mean_x += dx / self.count
        self.mean_y += dy / self.count
        self.xx += dx * (self.promised - self.mean_x)
        self.xy += dx * (loss - self.mean_y)
        self.yy += dy * (loss - self.mean_y)
        self.promised += promise
        if self.count % 8 or not self.xx > 0:
            return self
        delivered = -self.xy / self.xx
        error = math.sqrt(max(self.yy + delivered * self.xy, 0.0) / (self.count - 2) / self.xx)
        if not error < max(0.25 * self.share, 0.25 * abs(delivered)):
            # Steps that promise next to nothing can do no harm, and would never show a result.
            timid = self.count >= 16 and self.promised < 0.015 * math.sqrt(self.yy / self.count)
            if timid and not self.tested:
                return Progress(min(2 * self.share, most))
            return self if math.isfinite(error) else Progress(self.share, self.tested)
        # A short window can be bold, as the next one soon corrects it. A long one reports mostly
        # on the past, when more of a slope was signal than is now.
        wanted = self.share / 2 + min(max(_WINDOW / self.count, 0.5), 2.0) * delivered
        return Progress(min(max(wanted, self.share / 2, 1e-6), 4 * self.share, most), True)
