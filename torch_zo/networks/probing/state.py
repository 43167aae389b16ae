"""What the engine remembers between steps, and what one step has measured."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...core.state.records import omitted
from ..calls import Pooling
from ..factors import Factor


@dataclass(frozen=True)
class Layout:
    """What the first step found out about the network; see layout.py."""

    poolings: tuple[Pooling, ...]
    scales: tuple[float, ...]  # each layer's output size; their root mean square is 1
    by_token: bool = False
    done: bool = False
    idle: tuple[int, ...] = omitted(())  # secondary layers whose probes cannot keep rows apart
    short: bool = omitted(False)  # True if rows had a single token, which shows no layout


@dataclass(frozen=True)
class Sizes:
    """The loss's scales along the outputs; see sizes.py."""

    eps: float = 0.0
    energy: float = 0.0  # recent mean ‖δ‖²
    trace: float = 0.0  # mean tr H over the outputs
    peak: float = 0.0  # the largest eigenvalue of H, at its highest of late
    measurements: int = 0
    due: int = 0  # the step of the next measurement of curvature
    skipping: bool = True  # True if skipping the modules before the layers has always been exact
    subspace_curvature: float = omitted(1.0)  # the subspace's tr H, over its share of ‖δ‖²
    ceiling: float = omitted(0.0)  # the ceiling on the losses; see ../clipping.py
    level: float = omitted(0.0)  # their recent mean size


@dataclass(frozen=True, eq=False)
class OutputFactor:
    """The leading directions of the errors δ, across all layers; see outputs.py."""

    sketch: Tensor  # rows that, made orthonormal in order, are those directions
    shares: Tensor  # the share of ‖δ‖² along each direction
    counts: Tensor  # the weight of the steps that measured each
    rank: int = 0  # the dimension of the gradient subspace, which every step probes


@dataclass(eq=False, kw_only=True)
class ProbingState:
    """What node perturbation remembers.

    `updates` counts the steps that have changed the weights.
    """

    layout: Layout
    sizes: Sizes
    outputs: OutputFactor
    inputs: Factor  # the factor A of all layers; see inputs.py
    updates: int = 0


class Errors(NamedTuple):
    """The estimate δ = projected · basis + rest, one row an item, in the layers' own units."""

    basis: Tensor
    projected: Tensor  # δ as measured along each row of the basis
    rest: Tensor  # the rest of δ, estimated from random probes
    rest_energy: Tensor  # each item's ‖δ‖² outside the basis
    samples: int
    moved: float  # the share of items whose loss a probe changed

    @property
    def energy(self) -> Tensor:
        """Each item's ‖δ‖²."""
        return self.projected.square().sum(1) + self.rest_energy
