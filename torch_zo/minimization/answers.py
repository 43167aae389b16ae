"""Decides which open point a told point answers, given that it may come back rounded."""

import torch
from torch import Tensor

from ..core.calibration.units import telling_bounds
from .restarts import hosted

# Chosen: rounding moves an element by at most this share of its scale. A coarser one could not be
# told from a point of the user's own, such as (1, 0).
_COARSEST = 0.05
# Derived: float64 has at most this many decimal digits.
_DIGITS = 17


def match(point: Tensor, waiting: list[Tensor], scales: Tensor) -> int | None:
    """Return the index of the nearest waiting point that rounds to `point`."""
    if not waiting:
        return None
    rows, told = hosted(torch.stack(waiting)).reshape(len(waiting), -1), hosted(point).flatten()
    scales = torch.maximum(scales, rows.abs())
    gaps = ((rows - told).abs() / scales).amax(1)
    for index in gaps.argsort(stable=True).tolist():
        if gaps[index] <= _COARSEST and _rounds_to(rows[index], told, scales[index]).all():
            return index
    return None


def scales_of(start: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """Return each element's scale: the width of its bounds, or the size of its start, or 1."""
    start, low, high = (hosted(each).flatten() for each in (start, *box))
    low, high = telling_bounds(start, low, high)
    sizes = start.abs().where(start != 0, 1.0)
    return (high - low).where((high - low).isfinite() & (high > low), sizes)


def _rounds_to(asked: Tensor, told: Tensor, scales: Tensor) -> Tensor:
    """Mark the elements that round to `told`: at some decimal place, to float32, or both."""
    units = 10 ** (scales.log10().ceil() - torch.arange(_DIGITS, device="cpu")[:, None])
    steps = asked / units
    rounded = torch.cat([asked[None], steps.floor() * units, steps.ceil() * units])
    same = torch.isclose(rounded, told, rtol=4 * torch.finfo(told.dtype).eps, atol=0)
    return same.any(0) | (rounded.float() == told).any(0) | _is_printed_float32(asked, told)


def _is_printed_float32(asked: Tensor, told: Tensor) -> Tensor:
    """Mark the elements that equal `asked` as a float32, printed with just enough digits."""
    printed = [float(f"{each:.9g}") == each for each in told.tolist()]
    return told.new_tensor(printed).bool() & (asked.float() == told.float())
