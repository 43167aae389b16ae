"""Measures points for the state, and keeps them."""

import math

import torch
from torch import Tensor

from ...measure.step import Step
from .state import TrustRegionState

# Chosen: a fit takes twice as many samples as a quadratic has unknowns, so that it can tell them
# from higher terms; at least this many for each element, and for its cost at most 100 or half that.
_PER_ELEMENT, _MOST_FITTED = 8, 100
# Chosen: it picks them from this many times as many.
_KEPT = 3
# Guard: the square of a loss must be finite.
_LARGEST_LOSS = 1e150


def fitted_count(size: int) -> int:
    """The samples in one fit."""
    wanted = max((size + 1) * (size + 2), _PER_ELEMENT * size)
    return min(wanted, max(_MOST_FITTED, _PER_ELEMENT * size // 2))


class Sampler:
    """The closure as a function of the free elements, during one step."""

    def __init__(self, step: Step) -> None:
        self.step, self.space = step, step.dense
        low, high = self.space.box()
        self.free = (low < high).nonzero()[:, 0]
        self.low, self.high, self.size = low[self.free], high[self.free], len(self.free)
        self.base = self.space.origin.clamp(low, high)
        self.origin = self.base[self.free]
        self.capacity = _KEPT * fitted_count(self.size)
        self.successes = self._draws = 0

    def whole(self, points: Tensor) -> Tensor:
        """Rows of free elements as points of the space."""
        if self.size == self.space.size:
            return points
        return self.base.repeat(len(points), 1).index_copy_(1, self.free, points)

    def measure(self, state: TrustRegionState, points: Tensor) -> tuple[Tensor, list[float]]:
        """Look at the rows, within the state's bounds, and keep them."""
        points, losses = self.look(points.clamp(state.low, state.high))
        self.keep(state, points, losses)
        return points, losses

    def look(self, points: Tensor) -> tuple[Tensor, list[float]]:
        """The rows as the dtypes allow them, and their losses; infinity if none."""
        whole = self.space.rounded(self.whole(points))
        found = self.step.probe.attempt([(point, None) for point in whole.unbind()])
        losses = [loss if abs(loss) < _LARGEST_LOSS else math.inf for loss in found]
        self.successes += sum(map(math.isfinite, losses))
        return whole[:, self.free], losses

    def keep(self, state: TrustRegionState, points: Tensor, losses: list[float]) -> None:
        """Add samples, and drop the oldest."""
        state.points = torch.cat([points, state.points])[: self.capacity]
        state.losses = torch.cat([points.new_tensor(losses), state.losses])[: self.capacity]

    def normal(self, count: int) -> Tensor:
        """Gaussian rows from the optimizer's stream, new at each call."""
        self._draws += 1
        return self.space.normal(self._draws, count, self.size)


def move_to_best(
    state: TrustRegionState, points: Tensor, losses: list[float], margin: float = 0.0
) -> bool:
    """Centre the state on the lowest of these samples, if it is lower by more than `margin`."""
    lowest = min(losses)
    if better := lowest < state.loss - margin:
        state.centre, state.loss = points[losses.index(lowest)], lowest
    return better
