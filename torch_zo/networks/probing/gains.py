"""How far a step moves each layer."""

from collections.abc import Mapping

from torch import Tensor

from ..kinds import Layer
from .state import Errors
from .update import GAIN, Direction

# Chosen: the gain decays as 1/√(1 + t/50), and stops where a step has the variance of an undecayed
# one on 1,024 items.
_SETTLING_STEPS, _QUIET_ITEMS = 50, 1024
# Chosen: the gain grows as this power of a convolution's patch count: 0 would suit identical
# patches, and 1 independent ones.
_PATCH_POWER = 0.5
# Chosen: a layer's gain falls as this power of its share of ‖δ‖². At 1 all layers would lower the
# loss equally, and at 0 the steepest would do nearly all.
_EVENING = 0.6
# Guard: a layer's share is at least this fraction of an equal share.
_LEAST_SHARE = 0.01
# Chosen: a step changes a layer's output by at most 20% of its size within the gradient subspace,
# and 7% outside. Curvature alone would allow far more in a new network, whose hidden layers hardly
# affect the loss yet.
_SUBSPACE_MOVE, _RANDOM_MOVE = 0.2, 0.07
# Chosen: the same for both parts in a convolution, where sums over patches make both noisy.
_PATCHED_MOVE = 0.05


def calibrated(bulk: float, peak: float, patches: float) -> float:
    """Return the gain for a layer whose inputs have this `bulk`, under the `peak` curvature."""
    return GAIN * patches**_PATCH_POWER / (peak * bulk)


def settling(updates: int, items: int) -> float:
    """Return the share of the calibrated gain to take by now."""
    return max(1 / (1 + updates / _SETTLING_STEPS), min(items / _QUIET_ITEMS, 1.0)) ** 0.5


def boosts(
    errors: Errors, columns: Mapping[int, slice], subspace_curvature: float
) -> dict[int, float]:
    """Return each layer's multiple of the gain within the gradient subspace.

    Weighted by the layers' shares of ‖δ‖² they average 1, so the expected decrease stays the same.
    They are larger if the subspace is less than half as curved as its share suggests.
    """
    energy = errors.projected.square().sum(0) @ errors.basis.square()
    shares = energy.new_tensor([float(energy[each].sum()) for each in columns.values()])
    shares = (shares / shares.sum()).nan_to_num().clamp(min=_LEAST_SHARE / max(len(columns), 1))
    evened = shares**-_EVENING
    return dict(
        zip(columns, (evened * (max(1, 0.5 / subspace_curvature) / (shares @ evened))).tolist())
    )


def limited(
    layer: Layer, direction: Direction, features: Tensor, boost: float, room: float, patches: float
) -> Direction:
    """Return the direction with its subspace part times `boost`, and both parts clipped.

    `room` is the size of the layer's outputs, divided by the gain.
    """
    left, right, count = direction.left.clone(), direction.right, direction.projected
    parts = slice(count), slice(count, None)
    limits = (_PATCHED_MOVE, _PATCHED_MOVE) if patches > 1 else (_SUBSPACE_MOVE, _RANDOM_MOVE)
    for part, factor, most in zip(parts, (boost, 1), limits):
        moves = layer.moves(features, left[part], right[part])
        move = float(moves.square().mean() / patches) ** 0.5
        left[part] *= min(factor, most * room / move) if move else factor
    return Direction(left, right, count)
