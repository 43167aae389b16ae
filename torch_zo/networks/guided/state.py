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
    """A layer's output error is its downstream's input error ⊙ gains ⊙ slope(the downstream's input)."""

    downstream: str  # the head, or a later layer that is itself linked
    alignment: str  # see measure/guided/alignment.py
    activation: str  # a key of jacobians.SLOPES
    gains: Tensor
    fit: float  # the share of a probe's effect that the jacobian explains
    size: float  # of that probe; zero if the jacobian is exact, and needs none
    block: Block | None = (
        later()
    )  # that ends with the layer, if earlier jacobians lead to its input


@dataclass(frozen=True, eq=False)
class Guide:
    """What the discovery found, and the statistics of the steps since."""

    head_shape: tuple[int, ...]
    head: str | None  # its name, if it is tuned
    jacobians: dict[str, Jacobian]  # downstream come first
    tuned: tuple[str, ...]
    has_stream: bool  # whether several layers have one downstream
    inputs: dict[str, Factor]
    outputs: dict[str, Factor]
    trend: Trend = Trend()  # of the loss, with one entry for each update
    items: int = 0  # that those updates have learned from
    ceiling: float = 0.0  # of the losses' weights; see measure/clipping.py
    weight: float = 0.0  # their running mean size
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
    next_try: float = omitted(0)  # the number of a step
