"""What guided steps remember."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...core.curvature.lowrank import LowRank
from ...core.state.records import later, omitted
from ...core.trend import Trend
from ..factors import Factor, matrix
from .attention.balance import Balance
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


@dataclass(frozen=True)
class Source:
    """The outputs of a layer that are an attention's queries, its keys or its values."""

    layer: str
    feeder: str | None  # the layer whose output is that layer's input, if it is tuned too
    parts: int  # The outputs have this many equal parts.
    start: int  # the first of these outputs in each part
    width: int  # their number, in all parts together


class Target(NamedTuple):
    """What one update tunes: a layer, or the outputs of it that have one role in an attention."""

    layer: str
    role: str = ""  # "queries", "keys" or "values", also for a layer that feeds those
    attention: str = ""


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
    # Only a classifier's are tuned, and its keys only together with its values.
    keys: Source | None = later()
    values: Source | None = later()
    largest: float = omitted(0.0)  # the limit on `size`, once a probe has measured that

    def source(self, name: str, role: str, width: int) -> Source:
        """Return the source of a role. The layer `name` gives the `width` queries."""
        others = {"keys": self.keys, "values": self.values}
        return others.get(role) or Source(name, self.feeder, self.parts, 0, width)

    def context(self, name: str) -> dict[str, Target]:
        """Return the targets among the keys and values. The layer `name` gives the queries."""
        return {
            f"{layer}/{role}" if source.layer == name else layer: Target(layer, role, name)
            for role, source in (("keys", self.keys), ("values", self.values))
            if source
            for layer in (source.layer, source.feeder)
            if layer is not None
        }

    def targets(self, name: str) -> dict[str, Target]:
        """Return all its targets. A layer's first has the layer's name."""
        layers = (layer for layer in (name, self.feeder) if layer is not None)
        return {layer: Target(layer, "queries", name) for layer in layers} | self.context(name)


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
    def targets(self) -> dict[str, Target]:
        """What the updates tune, by the names that the factors have."""
        found = {name: Target(name) for name in self.tuned}
        for name, attention in self.attentions.items():
            found |= attention.targets(name)
        return found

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
