"""What the trust-region method remembers. Vectors hold only the free elements."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..local import LocalSearch

# Chosen: a fit takes twice as many samples as a quadratic has unknowns, and at least 8 for each
# element. To limit its cost, it takes at most 100, or 4 for each element if that is more.
_PER_ELEMENT, _MOST_FITTED = 8, 100
# Chosen: the method keeps this many times as many samples as a fit takes.
KEPT = 3


def fitted_count(size: int) -> int:
    """Return the number of samples in one fit, for `size` free elements."""
    wanted = max((size + 1) * (size + 2), _PER_ELEMENT * size)
    return min(wanted, max(_MOST_FITTED, _PER_ELEMENT * size // 2))


@dataclass(eq=False, kw_only=True)
class Region(LocalSearch):
    """The trust region, centre + shape @ u for ‖u‖ ≤ 1, and the samples around it."""

    points: Tensor  # recent samples, newest first, padded to a fixed number
    losses: Tensor  # the samples' losses, and infinity for the padding
    shape: Tensor
    inverse: Tensor  # the inverse of the region's shape
    hessian: Tensor  # the surrogate's Hessian, with respect to u
    failed: bool = False  # True if the latest trial was unsuccessful
    # The geometry probes since the last trial that was judged on its merits.
    geometry_probes: int = 0
    shrinkage: float = 1.0  # the region's size, over its largest since the last test for a kink
    kinked: bool = False  # True if that test found a kink
    record: float = math.inf  # the loss after the latest decrease that exceeded the noise
    stalled: int = 0  # the queries since that record
    restarted: bool = False  # True if the search has restarted since that record

    def add(self, points: Tensor, losses: list[float]) -> None:
        """Keep these samples, and drop the oldest."""
        capacity = len(self.losses)
        self.points = torch.cat([points, self.points])[:capacity]
        self.losses = torch.cat([points.new_tensor(losses), self.losses])[:capacity]

    def extents(self) -> Tensor:
        return self.shape.norm(dim=1)
