"""The closure as a function of a plain vector, for algorithms that choose whole points."""

import math

import torch
from torch import Tensor

from ..core.probing.closures import Rounds
from ..core.step import Step

# Guard: the square of a loss must be finite.
LARGEST_LOSS = 1e150


def usable(losses: list[float]) -> list[float]:
    """Return the losses, with infinity in place of any that is NaN or too large to square."""
    return [loss if abs(loss) < LARGEST_LOSS else math.inf for loss in losses]


class Sampler:
    """The closure as a function of the elements that are free to move, during one step.

    An element is held by equal bounds, or by a multiplier of zero beside others that are not.
    """

    def __init__(self, step: Step) -> None:
        self.step, self.space = step, step.dense
        (low, high), rates = self.space.box(), step.rates(1.0)
        shares = (self.space.zeros(self.space.size) + self.space.spread(rates)).clamp(max=1)
        self.free = ((low < high) & ((shares > 0) | (not any(rates)))).nonzero()[:, 0]
        self.low, self.high, self.size = low[self.free], high[self.free], len(self.free)
        self.base = self.space.origin.clamp(low, high)
        self.origin = self.base[self.free]
        closure = step.probe.closure
        self.width = closure.width if isinstance(closure, Rounds) else 1
        self._shares = shares[self.free]

    def whole(self, points: Tensor) -> Tensor:
        """Fill in the fixed elements, to turn rows of free ones into points of the space."""
        if self.size == self.space.size:
            return points
        return self.base.repeat(len(points), 1).index_copy_(1, self.free, points)

    def whole_matrix(self, matrix: Tensor) -> Tensor | None:
        """Pad a matrix over the free elements to one over all. Returns None if it is not finite."""
        whole = matrix
        if self.size < self.space.size:
            whole = self.space.zeros(self.space.size, self.space.size)
            whole[self.free[:, None], self.free] = matrix
        return whole if whole.isfinite().all() else None

    def rounded(self, point: Tensor) -> Tensor:
        """Return the point as the parameters would hold it."""
        return self.space.rounded(self.whole(point[None]))[0, self.free]

    def evaluate(self, points: Tensor) -> tuple[Tensor, list[float]]:
        """Measure the rows.

        Returns them as the dtypes round them, and their losses, or infinity.
        """
        whole = self.space.rounded(self.whole(points))
        found = self.step.probe.attempt([(point, None) for point in whole.unbind()])
        losses = usable(found)
        self.step.finite_samples += sum(map(math.isfinite, losses))
        return whole[:, self.free], losses

    def spare(self, count: int) -> int:
        """Return how many more points would fit in the last round of `count` points."""
        return -count % self.width

    def normal(self, count: int) -> Tensor:
        """Draw Gaussian rows from the optimizer's stream. They are new at each call."""
        self.step.draws += 1
        return self.space.normal(self.step.draws, count, self.size)

    def move_toward(self, target: Tensor, loss: float, extents: Tensor) -> tuple[Tensor, float]:
        """Plan the update to `target`, which has this loss. Returns where it ends, and that loss.

        A multiplier below 1, as from a scheduler, moves the parameters that share of the way.
        `extents`, the lengths of this step's probes, are reported as `last_eps`.
        """
        if self.step.probe.undefined and not self.step.finite_samples:
            # This skips the step if the closure has broken down.
            self.step.probe.at([(self.base, None)])
        if (self._shares < 1).any() and not torch.equal(target, self.origin):
            partway = self.origin.lerp(target, self._shares).clamp(self.low, self.high)
            (point,), (found,) = self.evaluate(partway[None])
            if found < math.inf:
                target, loss = point, found
        self.step.sizes(float(extents.norm()) / self.space.size or 1.0)
        self.space.plan(self.whole(target[None])[0])
        return target, loss
