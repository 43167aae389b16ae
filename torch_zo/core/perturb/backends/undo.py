"""The torch-op path's undo log: what rounding may take from x in (x + δ) − δ.

That result is within a few steps of x unless x is small beside δ. So the log holds the lowest
eighth of each element's bits, which tell those steps, and the small elements whole. It depends
only on |δ|, so all the sign probes of a step share it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .rounding import BITS, bits
from .scratch import Scratch

_EXPONENT = {torch.float32: 0x7F800000, torch.float64: 0x7FF0000000000000}
# Every row of this length has a saved element, so a byte holds the gap between two indices.
_ROW = 128
# For each width in bytes, the shifts that bring the eight fields of a word to its top.
TO_TOP = {w: torch.arange(7 * w, -1, -w, dtype=t, device="cpu")[:, None] for w, t in BITS.items()}


class Record(NamedTuple):
    """The undo log of one chunk. If that is a plain copy, only `whole` is set."""

    whole: Tensor
    gaps: Tensor | None = None
    low: Tensor | None = None  # word j has the low bits of −x[j + k·len(low)] in its field k


def record(x: Tensor, wide: Tensor, inward: Tensor | float, scratch: Scratch) -> Record:
    """Log flat `x`, given as float32 or float64 in `wide`, for moves δ with −|δ| = `inward`."""
    width, count = x.element_size(), x.numel()
    index = _at_risk(wide, inward, width, scratch)
    if index.numel() * (1 + width) + x.nbytes // 8 >= x.nbytes:
        return Record(x.clone())
    low = torch.neg(bits(x)[: count - count % 8], out=scratch("spare", count // 8 * 8, BITS[width]))
    low.bitwise_and_((1 << width) - 1)
    for fields in (4, 2, 1):
        first, second = low.chunk(2)
        low = first.add_(second, alpha=1 << fields * width)
    gaps = index.diff(prepend=index.new_zeros(1)).to(torch.uint8)
    scratch.reserve(["spare"], len(index), index.itemsize)  # For `repair`.
    return Record(x.index_select(0, index), gaps, low.clone())


def repair(x: Tensor, log: Record, scratch: Scratch) -> None:
    """Turn `x`, from which the move has been subtracted, into what was logged."""
    assert log.gaps is not None and log.low is not None
    width, count = x.element_size(), 8 * log.low.numel()
    body, error, top = bits(x)[:count], scratch("spare", count, BITS[width]), 7 * width
    # At the top of a word, wrap-around and an arithmetic shift give the signed error.
    torch.bitwise_left_shift(log.low, scratch.constant(TO_TOP[width]), out=error.view(8, -1))
    body.sub_(error.add_(body, alpha=1 << top).bitwise_right_shift_(top))
    index = scratch("spare", len(log.gaps), torch.int64)
    bits(x).scatter_(0, index.copy_(log.gaps).cumsum_(0), bits(log.whole))


def _at_risk(wide: Tensor, inward: Tensor | float, width: int, scratch: Scratch) -> Tensor:
    """Return the indices to save whole: x is not finite, or a move can climb `width` binades."""
    count = wide.numel()
    size = torch.abs(wide, out=scratch("spare", count, wide.dtype))
    binade = scratch("binade", count, wide.dtype)
    torch.bitwise_and(bits(wide), _EXPONENT[wide.dtype], out=bits(binade))
    safe = size.sub_(binade, alpha=1 << width).lt_(inward)
    flags = scratch("binade", -(-count // _ROW) * _ROW, torch.bool)
    flags[:count].copy_(safe).logical_not_()
    if count % _ROW:
        flags[count - count % 8 : count].fill_(True)  # No field holds these.
        flags[count:].fill_(False)
    words = flags.view(torch.int64)
    flags[::_ROW].logical_or_(words.view(-1, _ROW // 8).amax(1) == 0)
    if wide.device.type != "cpu":
        return flags.nonzero().squeeze(1)
    # A CPU's search costs the same for each element, set or not, so it skips empty words first.
    busy = words.nonzero().squeeze(1)
    within = words.index_select(0, busy).view(torch.bool).nonzero().squeeze(1)
    return (within & 7).add_(busy.index_select(0, within >> 3), alpha=8)
