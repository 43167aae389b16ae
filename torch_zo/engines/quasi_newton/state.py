"""What sweeps remember between steps, and what one step has measured."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...curvature import Curvature, Metric
from ...state.records import later, omitted
from ...tuning.progress import Progress
from ..trust_region.state import TrustRegionState

# Chosen: up to this size a step on a fixed function is a whole sweep, and gives a whole gradient.
WHOLE_SWEEP = 128
# Chosen: columns a step otherwise; enough to repay the queries that size the step.
BLOCK = 8
# Chosen: the first gain in noise, low enough for small batches. It rises within a few steps.
FIRST_GAIN = 0.1
# Chosen: a closure counts as one fixed function once two steps have found the expected loss.
UNSETTLED_AT_FIRST = 2
# Chosen: probes in noise first raise the loss by ten standard deviations.
_FIRST_CLEARANCE = 20.0


@dataclass(eq=False)
class Sweep:
    """The sweep under way, and what is known of the closure. Tensors are flat."""

    order: Tensor  # the columns, in the order of this sweep
    ratios: Tensor  # measured over estimated curvature, column by column
    product: Tensor  # this sweep's Hessian-vector product, whitened
    path: Tensor  # recent gradients, summed with decay
    position: Tensor  # where the previous whole gradient was measured ...
    gradient: Tensor  # ... and that gradient, if `paired`
    scales: Tensor  # how far each element may be probed, where that exceeds `span`
    paired: bool = False
    cursor: int = 0
    sweeps: int = 0
    averaged: int = 0  # sweeps whose curvatures had to be averaged
    product_due: int = 0  # the next sweep to measure a product
    product_key: int = 0
    radius: float = 0.0  # the whitened length of a probe; zero until calibrated
    clearance: float = _FIRST_CLEARANCE  # radius² over the noise, where noise sets the radius
    span: float = 0.0  # no step changes an element by much more than this
    noise: float = 0.0  # standard deviation between repeats at one point
    roughness: float = 0.0  # the height of jumps and ripples in a noise-free loss
    expected: float = 0.0  # the loss at the origin, if the closure has not changed
    unsettled: int = UNSETTLED_AT_FIRST  # steps until the closure counts as one fixed function
    gain: float = FIRST_GAIN  # the share of a Newton step to take in noise
    square: float = 0.0  # recent mean squared slope
    length: float = 1.0  # what recent line searches found
    ceiling: float = omitted(math.inf)  # the length beyond which a bounded loss levels off
    hit: bool = omitted(False)  # whether the latest step found exactly the loss expected

    def overreach(self, rows: Tensor) -> Tensor:
        """For each row, the share that it takes up of how far a probe may go."""
        return torch.maximum(
            (rows / self.scales.clamp(min=self.span)).abs().amax(1), rows.norm(dim=1) / self.ceiling
        )


@dataclass(eq=False)
class QuasiNewtonState:
    """A definite estimate of the Hessian, its factor, and the sweep through that."""

    hessian: Curvature[Any]
    metric: Metric
    sweep: Sweep
    progress: Progress = Progress(FIRST_GAIN)
    model: TrustRegionState | None = (
        later()
    )  # while it takes the steps, `metric` and `sweep` lie idle


class Block(NamedTuple):
    """Losses at origin ± probes, where each probe is `radii` times a column of the factor."""

    indices: Tensor
    probes: Tensor
    radii: Tensor
    centre: Tensor
    plus: Tensor
    minus: Tensor

    @property
    def slopes(self) -> Tensor:
        """Entries of the whitened gradient."""
        return (self.plus - self.minus) / (2 * self.radii)

    @property
    def second_differences(self) -> Tensor:
        """Second differences, which are radii² if the estimate is right."""
        return self.plus + self.minus - 2 * self.centre
