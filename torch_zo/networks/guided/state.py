"""What guided steps remember."""

from dataclasses import dataclass

from torch import Tensor

from ...core.curvature.lowrank import LowRank
from ...core.state.records import later, omitted
from ...core.trend import Trend
from ..factors import Factor, matrix
from .blocks import Block


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The diagonal of the mean Jacobian from a layer's output to a downstream layer's input.

    The layer's output error is the error at that input ⊙ gains ⊙ slope(that input).
    """

    downstream: str  # the head, or a later layer that has a Jacobian of its own
    alignment: str  # see alignment.py
    activation: str  # a key of jacobians.SLOPES
    gains: Tensor
    fit: float  # the share of a probe's effect that the Jacobian explains
    size: float  # the size of that probe, or zero if the Jacobian is exact
    # The block that ends with this layer, if the Jacobians of earlier layers lead to its input.
    block: Block | None = later()


@dataclass(frozen=True, eq=False)
class Guide:
    """The path from the head to each tuned layer, and the statistics of the steps along it."""

    head_shape: tuple[int, ...]
    head: str | None  # the head's name, if it is tuned
    jacobians: dict[str, Jacobian]  # by layer, with those nearest the head first
    tuned: tuple[str, ...]
    has_stream: bool  # True if several layers share a downstream layer
    inputs: dict[str, Factor]
    outputs: dict[str, Factor]
    trend: Trend = Trend()  # the trend of the loss, with one entry for each update
    items: int = 0  # the number of items that those updates have learned from
    ceiling: float = 0.0  # the ceiling on the losses' weights; see ../clipping.py
    weight: float = 0.0  # the running mean size of those weights
    residual: float = 0.0  # the running mean of ‖softmax − one-hot‖²

    @property
    def updates(self) -> int:
        """The number of steps that have used this guide."""
        return self.trend.count

    def factors(self) -> dict[str, tuple[LowRank, LowRank]]:
        """Return (G, A) for each tuned layer. G is the empirical Fisher matrix of its errors."""
        size = self.residual * self.weight
        return {
            name: (matrix(self.outputs[name], size), matrix(inputs))
            for name, inputs in self.inputs.items()
        }


@dataclass(eq=False)
class GuidedState:
    """The guide, or else why there is none and when to look for one again."""

    guide: Guide | None = later()
    obstacle: str = omitted("")
    next_try: float = omitted(0)  # the step at which to look for a guide again
