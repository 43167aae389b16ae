"""How far an untuned step moves each layer."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .state import Errors
from .update import GAIN, Direction

# Chosen: as noise comes to dominate, the gain falls as 1/√(1 + t/50), until a step is as quiet as
# a full one on this many items.
_SETTLING_STEPS, _QUIET_ITEMS = 50, 1024
# Chosen: the gain's growth with a convolution's patches: 0 if they all act alike, 1 if each alone.
_PATCH_POWER = 0.5
# Chosen: a layer's gain falls as this power of its share of the error. At 1 every layer would do an
# equal part of a step, and at 0 the steepest layer nearly all.
_EVENING = 0.6
# Guard: a layer counts as holding at least this much of an even share.
_LEAST_SHARE = 0.01
# Chosen: no step moves a layer's output by more than these shares of its size, through the known
# directions and through the noisy rest. Curvature alone allows far more in a new network, whose
# hidden layers hardly affect the loss yet.
_SUBSPACE_MOVE, _RANDOM_MOVE = 0.2, 0.07
# Chosen: the same for both parts in a convolution, where sums over patches make both noisy.
_PATCHED_MOVE = 0.05


def calibrated(bulk: float, peak: float, patches: float) -> float:
    """The gain for a layer whose inputs have this `bulk`, under the `peak` curvature."""
    return GAIN * patches**_PATCH_POWER / (peak * bulk)


def settling(updates: int, items: int) -> float:
    """The share of the calibrated gain to take by now."""
    return max(1 / (1 + updates / _SETTLING_STEPS), min(items / _QUIET_ITEMS, 1.0)) ** 0.5


def boosts(
    errors: Errors, columns: Mapping[int, slice], subspace_curvature: float
) -> dict[int, float]:
    """For each of these layers, its multiple of the gain along the known directions.

    Weighted by the layers' shares they average 1, so the loss changes as much as without them,
    unless those directions proved less than half as curved as their share suggests.
    """
    energy = errors.known.square().sum(0) @ errors.basis.square()
    shares = energy.new_tensor([float(energy[each].sum()) for each in columns.values()])
    shares = (shares / shares.sum()).nan_to_num().clamp(min=_LEAST_SHARE / max(len(columns), 1))
    evened = shares**-_EVENING
    return dict(
        zip(columns, (evened * (max(1, 0.5 / subspace_curvature) / (shares @ evened))).tolist())
    )


def limited(
    direction: Direction, features: Tensor, boost: float, room: float, patches: float
) -> Direction:
    """With its known part boosted, and each part cut to a trusted move.

    `room` is the size of the layer's outputs, over the gain.
    """
    left, right, count = direction.left.clone(), direction.right, direction.known
    parts = slice(count), slice(count, None)
    limits = (_PATCHED_MOVE, _PATCHED_MOVE) if patches > 1 else (_SUBSPACE_MOVE, _RANDOM_MOVE)
    for part, factor, most in zip(parts, (boost, 1), limits):
        moves = torch.linalg.multi_dot([features, right[part].T, left[part]])
        move = float(moves.square().mean() / patches) ** 0.5
        left[part] *= min(factor, most * room / move) if move else factor
    return Direction(left, right, count)
