"""What the trust-region method remembers. Vectors hold only the free elements."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...state.records import later
from ...tuning.diagnosis import Diagnosis


@dataclass(eq=False, kw_only=True)
class Region(Diagnosis):
    """The trust region, centre + shape @ u for ‖u‖ ≤ 1, and the samples around it."""

    points: Tensor  # recent samples, newest first, padded to a fixed number
    losses: Tensor  # theirs, and infinity for the padding
    centre: Tensor
    loss: float  # at the centre
    position: Tensor  # where the parameters were left: the centre, unless a scheduler slows them
    shape: Tensor
    inverse: Tensor  # of the shape
    hessian: Tensor  # of the surrogate, with respect to u
    sizes: Tensor  # each element's step in the first initial design, which stands for its scale
    bounds: Tensor  # as given, in two rows
    low: Tensor  # the same, tightened by any hidden constraints found
    high: Tensor
    readable: Tensor | None = later()  # the latest Hessian in θ that rounding did not spoil
    age: int = 0  # steps taken
    failed: bool = False  # whether the latest trial was unsuccessful
    undefined: bool = False  # whether it had no finite loss
    geometry_probes: int = 0  # since the last trial whose failure was not blamed on the geometry
    shrinkage: float = 1.0  # the region's size, over its largest since the last test for a kink
    kinked: bool = False  # whether that test found one
    record: float = math.inf  # the loss after the latest decrease that exceeded the noise
    stalled: int = 0  # queries since then
    restarted: bool = False  # whether it has restarted since then
    converged: bool = False  # whether all losses in the region are equal but for rounding

    def add(self, points: Tensor, losses: list[float]) -> None:
        """Keep these samples, and drop the oldest."""
        capacity = len(self.losses)
        self.points = torch.cat([points, self.points])[:capacity]
        self.losses = torch.cat([points.new_tensor(losses), self.losses])[:capacity]

    def move_to_best(self, points: Tensor, losses: list[float], margin: float = 0.0) -> bool:
        """Centre on the lowest of these samples, if it is lower by more than `margin`."""
        lowest = min(losses)
        if better := lowest < self.loss - margin:
            self.centre, self.loss = points[losses.index(lowest)], lowest
        return better
