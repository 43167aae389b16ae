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
    value: Tensor  # at the centre
    squares: bool  # whether the objective is residuals
    terms: int  # in the objective
    equalities: int
    sizes: Tensor  # each element's scale
    shape: Tensor
    inverse: Tensor  # of the shape
    hessian: Tensor  # of the Lagrangian, in radius · u, if the objective is a plain loss
    radius: float = 1.0
    objective_noise: Noise
    constraint_noise: Noise  # of the weighted constraints
    weights: Tensor  # turn each constraint's violation into a distance
    multipliers: Tensor  # of the constraints, in the latest step
    penalty: float = 0.0  # on the sum of those distances
    failed: bool = False  # whether the latest trial was unsuccessful
    geometry_probes: int = 0  # since the last trial whose failure was not blamed on the geometry
    converged: bool = False
    restoring: bool = False  # whether the latest step lowered a violation

    def parts(self) -> Parts:
        """At the centre."""
        return Parts(*self.value.tensor_split([self.terms, self.terms + self.equalities]))

    def extents(self) -> Tensor:
        """The ball's radius along each element."""
        return self.radius * self.shape.norm(dim=1)

    def offsets(self, moves: Tensor) -> Tensor:
        """Rows of u as changes of the point."""
        return self.radius * moves @ self.shape.T

    def moves(self, offsets: Tensor) -> Tensor:
        """The reverse."""
        return offsets @ self.inverse.T / self.radius

    def is_equality(self) -> Tensor:
        """For each constraint."""
        return torch.arange(len(self.weights), device=self.weights.device) < self.equalities
