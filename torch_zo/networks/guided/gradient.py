"""From one layer's errors and inputs to its step.

The rate is set in logits, and so does not depend on the model's scale: a step moves an item's own
logits by about `step_size` times its error, softmax − one-hot, summed over the layers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import clipping
from ..factors import Spectrum, thinned

# Chosen: the step size starts at 6, and falls as (1 + items/1,000)^−0.6. Noise costs a loss in
# proportion to the step size, and the run's length is not known.
_STEP_SIZE, _SETTLING_ITEMS, _SETTLING_POWER = 6.0, 1000, 0.6
# Chosen: along a steep direction the first step goes at most a third of the way to its batch's
# optimum. That share falls as 1/√updates, so that ever more batches set the direction together.
_FIRST_BATCHES = 3.0
# Chosen: where errors cross feed-forward blocks the bias is small, and this many items suffice.
_FIRST_ITEMS = 100
# Chosen: the part of a step's effect that its Jacobian does not explain counts four times in the
# curvature. It is a bias, which later steps do not average out.
_UNEXPLAINED = 4.0
# Chosen: no item moves its own logits by more than this many times the step size.
_LEVERAGE = 8.0
# Chosen: a step changes a hidden layer's outputs by at most this share of their size. In a new
# network or adapter the loss hardly responds to them yet, and the step size would ask for far more.
_LONGEST_MOVE = 0.3
# Chosen: the same before an activation, whose slopes hold only nearby.
_LONGEST_BENT_MOVE = 0.05
# Chosen: items on which that change is measured.
_CHECKED_ITEMS = 32


class Direction(NamedTuple):
    """A damped gradient, leftᵀ · right."""

    left: Tensor
    right: Tensor


def step_size(items: int) -> float:
    """Return the step size, in logits, after `items` training examples. It decays as a power."""
    return _STEP_SIZE * (1 + items / _SETTLING_ITEMS) ** -_SETTLING_POWER


def batches(updates: int, size: float, with_blocks: bool) -> float:
    """Return how many batches of this mean size a steep direction should be averaged over."""
    first = min(max(_FIRST_ITEMS / size, 1), _FIRST_BATCHES) if with_blocks else _FIRST_BATCHES
    return first * (1 + updates) ** 0.5


def with_unexplained(g: Spectrum, fit: float) -> Spectrum:
    """Add to G the curvature of what a Jacobian leaves out, which could lie in any direction."""
    return g._replace(shares=g.shares + _UNEXPLAINED * (1 / fit - 1) / len(g.scales))


def natural(
    errors: Tensor, features: Tensor, sizes: Tensor, g: Spectrum, a: Spectrum, damping: float
) -> Direction:
    """Return (I + damping · G ⊗ A)⁻¹ Σ size · error ⊗ feature, for factors of unit trace."""
    errors, features = errors * g.scales, features * a.scales
    leverages = errors.square().sum(1) / g.trace * (features.square().sum(1) / a.trace)
    errors *= (sizes * (_LEVERAGE / leverages).clamp(max=1)).unsqueeze(1)
    kept = 1 / (1 + damping * g.shares.outer(a.shares))
    # Each side splits into its part along the eigenvectors, and the rest.
    along_g, along_a = errors @ g.vectors.T, features @ a.vectors.T
    errors.addmm_(along_g, g.vectors, alpha=-1)
    features.addmm_(along_a, a.vectors, alpha=-1)
    steep = (along_g * kept[:-1, -1]).T @ features
    steep.addmm_(along_g.T @ along_a * kept[:-1, :-1], a.vectors)
    features.addmm_(along_a * kept[-1, :-1], a.vectors, beta=float(kept[-1, -1]))
    left, right = torch.cat([errors, g.vectors]), torch.cat([features, steep])
    return Direction(left.mul_(g.scales), right.mul_(a.scales))


def plain(errors: Tensor, features: Tensor, sizes: Tensor) -> tuple[Direction, float]:
    """Return Σ size · error ⊗ feature, with leverage limited, and this batch's tr G · tr A."""
    squares = clipping.tamed(errors)[0].square().sum() * features.square().sum()
    traces = float(squares) / len(errors) ** 2
    leverages = errors.square().sum(1) * features.square().sum(1) / traces
    left = errors * (sizes * (_LEVERAGE / leverages).clamp(max=1)).unsqueeze(1)
    return Direction(left, features), traces


def longest_move(output_size: float, bent: bool) -> float:
    """Return how far a step may change outputs of this size, which an activation may follow."""
    return output_size * (_LONGEST_BENT_MOVE if bent else _LONGEST_MOVE)


def longest_rate(step: Direction, features: Tensor, most: float) -> float:
    """Return the rate at which the step changes the layer's outputs by `most`, in the mean."""
    features = thinned(features, _CHECKED_ITEMS)
    move = float((features @ step.right.T @ step.left).square().mean()) ** 0.5
    return most / move if move else torch.inf
