"""What BFGS remembers. Vectors hold only the free elements."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..local import LocalSearch


@dataclass(eq=False, kw_only=True)
class Iterate(LocalSearch):
    """The centre, and what is known of the curvature on the way there."""

    error: float  # of a loss, from rounding or a solver's tolerance, as a share of its size
    curvatures: Tensor  # the second derivative along each element, from the latest design
    base: Tensor  # where the latest gradient was measured ...
    gradient: Tensor  # ... and that gradient
    moves: Tensor  # between such points, as rows, oldest first ...
    changes: Tensor  # ... and the changes of the gradient
    diagonal: Tensor  # of B
    central: bool = False  # whether forward differences have become too inexact
    failed: bool = False  # whether the latest line search found no lower point

    def scales(self) -> Tensor:
        """Each element's size, now or at the start."""
        return torch.maximum(self.centre.abs(), self.sizes)

    def extents(self) -> Tensor:
        return self.moves[-1].abs().mean().expand_as(self.sizes) if len(self.moves) else self.sizes
