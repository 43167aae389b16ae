"""From errors and inputs to a change of weights, as in recursive least squares.

Along an output direction of curvature h, ΔW = −a · mean(δaᵀ) · (I + t·h·a·A)⁻¹ after t steps. So
inputs that have been seen often get an averaging Newton step, and rare ones a gradient step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import allocation
from .inputs import Damping
from .state import Errors, OutputFactor

# Chosen: the gain a, times the largest curvature and the inputs' bulk trace. Learning changes
# little within a factor of two of this.
GAIN = 8.0
# Chosen: t stops at the steps that hold this many items, since the features keep changing, but
# at no fewer than 4 steps, so that one batch never sets a weight alone.
_REMEMBERED_ITEMS, _FEWEST_STEPS = 1024, 4
# Chosen: the gradient subspace is assumed to hold at least this share of tr H, even before it is
# found.
_LEAST_SUBSPACE_SHARE = 0.2


class Weighting(NamedTuple):
    """What all layers share in one step."""

    strengths: Tensor  # t·h·a·bulk for each basis vector, then for the rest
    trust: float | None  # the weight of the rest, which is mostly noise; None leaves it out


class Direction(NamedTuple):
    """One layer's damped gradient leftᵀ · right. The first `projected` rows have no noise."""

    left: Tensor
    right: Tensor
    projected: int


def steepest_share(factor: OutputFactor) -> float:
    """Return the largest eigenvalue's share of tr H."""
    return max(float(factor.shares.max()), _LEAST_SUBSPACE_SHARE / max(factor.rank, 1))


def weighting(
    factor: OutputFactor, errors: Errors, updates: int, relative: float, steepest: float
) -> Weighting:
    """Return the damping that all layers share.

    `relative` is the present curvature, of share `steepest`, over the one that sets the gain.
    """
    count, (items, size) = len(errors.basis), errors.rest.shape
    trust = allocation.trust(items * errors.samples, size)
    projected = factor.shares[:count].clamp(min=_LEAST_SUBSPACE_SHARE / count / count**0.5)
    rest = trust * (1 - factor.shares[:count].sum()).clamp(min=0) / max(errors.samples, 1)
    steps = min(updates + 1, max(_REMEMBERED_ITEMS / items, _FEWEST_STEPS))
    scale = GAIN * steps * relative / steepest
    return Weighting(scale * torch.cat([projected, rest.unsqueeze(0)]), trust)


def direction(
    errors: Errors, columns: slice, features: Tensor, damping: Damping, weights: Weighting
) -> Direction:
    """Return the damped gradient of the layer whose outputs are these `columns`."""
    items, count = errors.projected.shape
    left, right = errors.basis[:, columns], errors.projected.T @ features
    if weights.trust is not None:
        left = torch.cat([left, weights.trust * errors.rest[:, columns]])
        right = torch.cat([right, features])
    rest = weights.strengths[count:].expand(len(left) - count)
    right = damping.damped(right, torch.cat([weights.strengths[:count], rest]))
    return Direction(left / items, right, count)
