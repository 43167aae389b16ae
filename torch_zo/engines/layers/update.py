"""From errors and inputs to a change of weights, as in recursive least squares.

Along an output direction of curvature h, ΔW = −a · mean(δaᵀ) · (I + t·h·a·A)⁻¹ after t steps. So
inputs that have been seen often get an averaging Newton step, and rare ones a gradient step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measure.layers.kinds import Layer
from ...perturb.products import Product
from .inputs import Spectrum
from .state import Errors, OutputFactor

# Chosen: the gain a, times the largest curvature and the inputs' bulk trace. The best values for
# two text tasks and an MLP lay between 4 and 16.
_GAIN = 8.0
# Chosen: t stops at the steps that hold this many units, since the features keep changing, but
# at no fewer than 4 steps, so that one batch never sets a weight alone.
_REMEMBERED_UNITS, _FEWEST_STEPS = 1024, 4
# Chosen: as noise comes to dominate, the gain falls as 1/√(1 + t/50), until a step is as quiet as
# a full one on 128 units.
_SETTLING_STEPS, _QUIET_UNITS = 50, 128
# Chosen: before the directions are found, the steepest still holds about this share of tr H.
_LEAST_STEEPEST = 0.2
# Chosen: the random part counts half once a step has this many slopes for each output.
_SLOPES_PER_OUTPUT = 4
# Chosen: no step moves a layer's output by more than this share of its size. Curvature alone
# allows far more in a new network, whose hidden layers hardly affect the loss yet.
_TRUSTED_MOVE = 0.07
# Chosen: the gain's growth with a convolution's patches: 0 if they all act alike, 1 if each alone.
_PATCH_POWER = 0.5


class Weighting(NamedTuple):
    """What all layers share in one step."""

    strengths: Tensor  # t·h·a·bulk for each known direction, then for the rest
    trust: float  # in the rest, which is mostly noise


def steepest_share(factor: OutputFactor) -> float:
    """The largest eigenvalue's share of tr H."""
    return max(float(factor.shares.max()), _LEAST_STEEPEST / max(factor.rank, 1) ** 0.5)


def weighting(factor: OutputFactor, errors: Errors, updates: int, relative: float) -> Weighting:
    """`relative` is the present curvature as a share of the one that sets the gain."""
    count, (units, size) = len(errors.basis), errors.rest.shape
    trust = units * errors.samples / (units * errors.samples + _SLOPES_PER_OUTPUT * size)
    known = factor.shares[:count].clamp(min=_LEAST_STEEPEST / count / count**0.5)
    rest = trust * (1 - factor.shares[:count].sum()).clamp(min=0) / max(errors.samples, 1)
    steps = min(updates + 1, max(_REMEMBERED_UNITS / units, _FEWEST_STEPS))
    scale = _GAIN * steps * relative / steepest_share(factor)
    return Weighting(scale * torch.cat([known, rest.unsqueeze(0)]), trust)


def direction(
    errors: Errors, columns: slice, features: Tensor, spectrum: Spectrum, weights: Weighting
) -> tuple[Tensor, Tensor]:
    """One layer's damped gradient, as left and right with the gradient leftᵀ · right."""
    units, count = errors.known.shape
    left = torch.cat([errors.basis[:, columns], weights.trust * errors.rest[:, columns]]) / units
    right = torch.cat([errors.known.T @ features, features])
    strengths = torch.cat([weights.strengths[:count], weights.strengths[count:].expand(units)])
    return left, spectrum.damped(right, strengths)


def calibrated_gain(
    left: Tensor,
    right: Tensor,
    features: Tensor,
    spectrum: Spectrum,
    peak: float,
    size: float,
    patches: float,
) -> float:
    """The gain for that direction, in a layer whose outputs have this `size`."""
    gain = _GAIN * patches**_PATCH_POWER / (peak * spectrum.bulk)
    moves = torch.linalg.multi_dot([features, right.T, left])
    move = gain * float(moves.square().mean() / patches) ** 0.5
    return gain * min(1.0, _TRUSTED_MOVE * size / move) if move else gain


def settling(updates: int, units: int) -> float:
    """The share of the calibrated gain to take by now."""
    return max(1 / (1 + updates / _SETTLING_STEPS), min(units / _QUIET_UNITS, 1.0)) ** 0.5


def products(
    layer: Layer, left: Tensor, right: Tensor, numbers: list[int], rates: list[float]
) -> list[Product]:
    """The layer's update. `numbers` and `rates` go with `layer.params`."""
    found = []
    if layer.weight is not None:
        sides = -rates[0] * left, right[:, : layer.fan_in]
        first, second = sides[::-1] if layer.transposed else sides
        found.append(Product(numbers[0], first, second, layer.groups))
    if layer.bias is not None:
        found.append(Product(numbers[-1], -rates[-1] * left, right[:, -1:]))
    return found
