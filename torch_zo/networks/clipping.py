"""Keeps one row of a batch from dominating a step, or the statistics that size later steps."""

import torch
from torch import Tensor

# Chosen: the ceiling may grow fourfold in a step, and falls by 1% in a step that does not reach it.
# So a size that recurs, as a rare class's weight does, soon counts in full, and a single one never.
_GROWTH, _DECAY = 4.0, 0.99
# Chosen: a loss or weight is never clipped below 100 times its batch's median, and a row of
# features is clipped at 10 times.
_HEAVY, _WILD = 100.0, 10.0


def under_ceiling(sizes: Tensor, ceiling: float) -> tuple[Tensor, float]:
    """Return factors of at most 1 that clip the sizes, and the next ceiling.

    A ceiling of zero stands for none yet.
    """
    most = max(_GROWTH * ceiling, _HEAVY * float(_median(sizes)))
    if not most:
        return sizes.new_ones(sizes.shape), 0.0
    return (most / sizes).clamp(max=1), max(_DECAY * ceiling, min(float(sizes.max()), most))


def scale(typical: float, ceiling: float) -> float:
    """Return the size to divide steps by: the typical one, unless the largest would overshoot."""
    return max(typical, ceiling / _GROWTH)


def tamed(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows with wild ones scaled down, and the factor of each."""
    sizes = rows.abs().amax(1)  # A norm could overflow.
    factors = (_WILD * _median(sizes) / sizes).nan_to_num(1.0).clamp(max=1)
    return rows * factors.unsqueeze(1), factors


def winsorized(values: Tensor) -> Tensor:
    """Clip each value's magnitude, as that of a loss is clipped."""
    most = _HEAVY * _median(values.abs())
    return values.clamp(-most, most)


def _median(sizes: Tensor) -> Tensor:
    """Return the median of the sizes that are not zero, or zero if there are none."""
    return sizes.where(sizes > 0, torch.nan).nanmedian().nan_to_num(0.0, torch.inf)
