"""What BFGS remembers. Vectors hold only the free elements."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..local import LocalSearch


@dataclass(eq=False, kw_only=True)
class Iterate(LocalSearch):
    """The centre, and what is known of the curvature on the way there."""

    error: float  # the relative error of a loss, from rounding or a solver's tolerance
    curvatures: Tensor  # the second derivative along each element, from the latest design
    base: Tensor  # the point where the latest gradient was measured
    gradient: Tensor  # the gradient at `base`
    moves: Tensor  # the steps between such points, as rows, oldest first
    changes: Tensor  # the change of the gradient over each move
    diagonal: Tensor  # the diagonal of the Hessian approximation B
    central: bool = False  # True if forward differences have become too inexact
    failed: bool = False  # True if the latest line search found no lower point

    def scales(self) -> Tensor:
        """Return each element's size, now or at the start."""
        return torch.maximum(self.centre.abs(), self.sizes)

    def extents(self) -> Tensor:
        return self.moves[-1].abs().mean().expand_as(self.sizes) if len(self.moves) else self.sizes
