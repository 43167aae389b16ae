"""What the method remembers. Points hold only the free elements."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.calibration.diagnosis import Noise
from .prober import Parts


@dataclass(eq=False, kw_only=True)
class Ball:
    """The trust region, centre + radius · shape @ u for ‖u‖ ≤ 1, and the samples around it.

    A row of values has the objective, then the equalities, then the inequalities.
    """

    points: Tensor  # recent samples with finite values, newest first
    values: Tensor
    centre: Tensor
    value: Tensor  # the closure's values at the centre
    squares: bool  # True if the objective is residuals
    terms: int  # the number of terms in the objective
    equalities: int
    sizes: Tensor  # each element's scale
    shape: Tensor
    inverse: Tensor  # the inverse of the region's shape
    hessian: Tensor  # the Lagrangian's Hessian in radius · u, if the objective is a plain loss
    radius: float = 1.0
    objective_noise: Noise
    constraint_noise: Noise  # the noise in the weighted constraints
    weights: Tensor  # factors that turn each constraint's violation into a distance
    multipliers: Tensor  # the Lagrange multipliers of the latest step
    penalty: float = 0.0  # the merit function's weight on the sum of those distances
    failed: bool = False  # True if the latest trial was unsuccessful
    # The geometry probes since the last trial that was judged on its merits.
    geometry_probes: int = 0
    converged: bool = False
    restoring: bool = False  # True if the latest step lowered a violation

    def parts(self) -> Parts:
        """Return the function's value at the centre, split into its parts."""
        return Parts(*self.value.tensor_split([self.terms, self.terms + self.equalities]))

    def extents(self) -> Tensor:
        """Return the ball's radius along each element."""
        return self.radius * self.shape.norm(dim=1)

    def offsets(self, moves: Tensor) -> Tensor:
        """Convert rows of u to changes of the point."""
        return self.radius * moves @ self.shape.T

    def moves(self, offsets: Tensor) -> Tensor:
        """Convert changes of the point to rows of u."""
        return offsets @ self.inverse.T / self.radius

    def is_equality(self) -> Tensor:
        """Return a flag for each constraint, which is True for an equality."""
        return torch.arange(len(self.weights), device=self.weights.device) < self.equalities
