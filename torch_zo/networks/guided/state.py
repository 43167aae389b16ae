"""What guided steps remember."""

from dataclasses import dataclass

from torch import Tensor

from ...core.state.records import later, omitted
from ..probing.state import LayersState
from .blocks import Block


@dataclass(frozen=True, eq=False)
class Link:
    """A layer's output error is its reader's input error ⊙ gains ⊙ slope(the reader's input)."""

    reader: str  # the head, or a later layer that is itself linked
    placement: str  # see measure/guided/placement.py
    activation: str  # a key of links.SLOPES
    gains: Tensor
    fit: float  # the share of a probe's effect that the link explains
    size: float  # of that probe; zero if the link is exact, and needs none
    block: Block | None = later()  # that ends with the layer, if earlier links lead to its input


@dataclass(frozen=True, eq=False)
class Factor:
    """A running second moment, in low rank; see factors.py."""

    squares: Tensor  # its diagonal
    roots: Tensor
    count: int


@dataclass(frozen=True, eq=False)
class Guide:
    """What the survey found, and the statistics of the steps since."""

    head_shape: tuple[int, ...]
    head: str | None  # its name, if it is tuned
    links: dict[str, Link]  # readers come first
    tuned: tuple[str, ...]
    has_stream: bool  # whether several layers have one reader
    inputs: dict[str, Factor]
    outputs: dict[str, Factor]
    updates: int = 0
    items: int = 0  # that those have learned from
    ceiling: float = 0.0  # of the losses' weights; see measure/clipping.py
    weight: float = 0.0  # their running mean size
    residual: float = 0.0  # the running mean of ‖softmax − one-hot‖²
    recent: float = 0.0  # the sum of the steps' losses since `updates` last doubled ...
    earlier: float = 0.0  # ... and that of the doubling before
    jitter: float = omitted(0.0)  # the sum of squared changes between those recent losses


@dataclass(eq=False, kw_only=True)
class GuidedState(LayersState):
    """The fields of node perturbation lie idle during guided steps."""

    guide: Guide | None = later()
    guided: bool = omitted(False)  # whether the latest step was
    next_survey: float = omitted(0)  # the step from which one may be tried
    obstacle: str = omitted("")  # why not before
