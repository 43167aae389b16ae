"""What the hinge engine remembers."""

from dataclasses import dataclass

from torch import Tensor

from ...core.calibration.tracking import Calibration
from ...core.state.records import later, omitted
from ...core.trend import Trend


@dataclass(frozen=True, eq=False)
class Memory:
    """The closure's gradient on each of some batches, the latest first."""

    gradients: Tensor
    keys: tuple[float, ...]  # the batch's losses at the start of the run, which identify it


@dataclass(eq=False, kw_only=True)
class HingeState(Calibration):
    """Calibration, where the run began, and how it has fared against the floor."""

    start: Tensor
    start_gradient: Tensor  # the penalty's gradient at the start
    trend: Trend = Trend()  # the trend of the closure's height above the floor since `start`
    probes: int = 0  # random directions measured
    floored_at: int | None = None  # the count when the closure was last at its floor
    neared_at: int = 0  # the count when a checked move last went halfway to the floor
    excess: float = 0.0  # the recent mean of that height
    reach: float = 0.0  # the recent mean distance to the floor, where the closure was above it
    memory: Memory | None = later()
    misses: int = omitted(0)  # batches in a row that it did not hold

    @property
    def count(self) -> int:
        """The number of steps since `start`."""
        return self.trend.count
