"""What the quasi-Newton method remembers between steps, and what one step has measured."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.calibration.diagnosis import Diagnosis
from ...core.calibration.progress import Progress
from ...core.curvature import Curvature, Metric
from ...core.state.records import omitted

# Chosen: up to this many elements, a step on a fixed function measures the whole gradient.
WHOLE_GRADIENT = 128
# Chosen: otherwise it probes this many columns, beside which the line search costs little.
BLOCK = 8
# Chosen: the first gain in noise, low enough for small batches. It rises within a few steps.
_FIRST_GAIN = 0.1
# Chosen: the first radius² over the noise. A probe then raises the loss by ten standard deviations.
_FIRST_CLEARANCE = 20.0


@dataclass(eq=False, kw_only=True)
class Cycle(Diagnosis):
    """The pass through the columns that is under way, and the sizes in use. Tensors are flat."""

    order: Tensor  # the columns, in the order of this cycle
    cursor: int = 0  # how many of them have been probed
    ratios: Tensor  # ρ, column by column
    count: int = 0  # completed cycles
    averaged: int = 0  # the cycles whose ρ was noisy or came from several steps
    # For the BFGS update:
    position: Tensor  # the point where the previous whole gradient was measured
    gradient: Tensor  # the gradient there, if `paired`
    paired: bool = False
    product: Tensor  # a whitened Hessian-vector product, used if not `paired`
    product_key: int = 0  # the noise key of that product's vector
    product_due: int = 0  # the next cycle that measures a product
    # For the probes:
    radius: float = 0.0  # the probe radius c, which is zero until calibrated
    clearance: float = _FIRST_CLEARANCE  # radius² over the noise, where noise sets the radius
    roughness: float = 0.0  # the height of jumps and ripples in a noise-free loss
    span: float = 0.0  # the largest size that an element has had, which limits a probe
    reach: Tensor  # each element's own limit, where noise has raised it above `span`
    ceiling: float = omitted(math.inf)  # the length beyond which a bounded loss levels off
    multimodal: bool = omitted(False)  # True if the loss has other basins beyond the ceiling
    # For the gain:
    gain: float = _FIRST_GAIN  # the share of a Newton step to take in noise
    path: Tensor  # recent gradients, summed with decay
    square: float = 0.0  # the recent mean squared slope

    def share_of_reach(self, probes: Tensor) -> Tensor:
        """Return each probe's length, as a share of the longest allowed in its direction."""
        by_element = (probes / self.reach.clamp(min=self.span)).abs().amax(1)
        return torch.maximum(by_element, probes.norm(dim=1) / self.ceiling)


@dataclass(eq=False)
class QuasiNewtonState:
    """B, its factor, and the cycle through that factor's columns."""

    hessian: Curvature[Any]
    metric: Metric
    cycle: Cycle
    progress: Progress = Progress(_FIRST_GAIN)


class Differences(NamedTuple):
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
        """The second differences, which equal radii² if the estimate is right."""
        return self.plus + self.minus - 2 * self.centre
