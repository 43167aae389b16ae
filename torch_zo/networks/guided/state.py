"""What guided steps remember."""

from dataclasses import dataclass

from torch import Tensor

from ...core.curvature.lowrank import LowRank
from ...core.state.records import later, omitted
from ...core.trend import Trend
from ..factors import Factor, matrix
from .balance import Balance
from .blocks import Block


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The diagonal of the mean Jacobian from a layer's output to a downstream layer's input.

    The layer's output error is the error at that input ⊙ gains ⊙ slope(that input). If that input
    joins several vectors of the layer's width, their errors are added.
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
class Attention:
    """How one layer's outputs serve an attention as its queries."""

    output: str  # the layer whose input is that attention's output, and which has a Jacobian
    heads: int
    parts: int  # The layer's outputs have this many equal parts, each of which begins with queries.
    size: float  # the size of a probe
    feeder: str | None  # the layer whose output is this layer's input, if that is tuned too
    # The weights and biases of the queries before tuning, unless no trial will need them.
    start: Tensor | None = None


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
    attentions: dict[str, Attention]  # by the layer that gives the queries
    balance: Balance | None = later()  # None if there are no attentions
    # True if later passes may skip the modules before the first watched layer; None if unknown.
    skips: bool | None = omitted()
    # True if it was found on rows too short to show attention, and must be sought again on longer.
    provisional: bool = omitted(False)
    trend: Trend = Trend()  # the trend of the loss, with one entry for each update
    items: int = 0  # the number of items that those updates have learned from
    ceiling: float = 0.0  # the ceiling on the losses' weights; see ../clipping.py
    weight: float = 0.0  # the running mean size of those weights
    residual: float = 0.0  # the running mean of ‖softmax − one-hot‖²

    @property
    def updates(self) -> int:
        """The number of steps that have used this guide."""
        return self.trend.count

    @property
    def query_layers(self) -> dict[str, Attention]:
        """The attention of each tuned layer that gives queries, or that feeds one which does."""
        pairs = self.attentions.items()
        return {
            name: each for own, each in pairs for name in (own, each.feeder) if name is not None
        }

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
    torch_loss: bool = omitted(False)  # True if the closure returns torch's own cross-entropy
