"""What the hinge engine remembers."""

from dataclasses import dataclass

from torch import Tensor

from ...core.calibration.tracking import Calibration
from ...core.state.records import later, omitted, saved_as


@dataclass(frozen=True, eq=False)
class Memory:
    """The closure's gradient on each of some batches, the latest first."""

    gradients: Tensor
    keys: tuple[float, ...]  # its value at the start of the run


@dataclass(eq=False, kw_only=True)
class HingeState(Calibration):
    """Calibration, where the run began, and how it has fared against the floor."""

    start: Tensor
    start_gradient: Tensor  # of the penalty
    count: int = 0  # steps since `start`
    probes: int = 0  # random directions measured
    floored_at: int | None = None  # the count when the closure was last at its floor
    neared_at: int = 0  # the count when a checked move last went halfway to the floor
    excess: float = 0.0  # the closure's recent mean height above the floor ...
    earlier: float = 0.0  # ... and that when the count was last a power of two
    reach: float = 0.0  # the recent mean distance to the floor, where the closure was above it
    handed_over: bool = saved_as("calibrated", False)  # to ZOSGD, for want of a floor in reach
    memory: Memory | None = later()
    misses: int = omitted(0)  # batches in a row that it did not hold
