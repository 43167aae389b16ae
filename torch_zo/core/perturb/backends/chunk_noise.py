"""The values of `noise.values`, made for large chunks with few torch ops and no allocation."""

import torch
from torch import Tensor

from ....directions import noise
from .scratch import Scratch

_SHIFTS = torch.arange(31, -1, -1, dtype=torch.int32, device="cpu")
_ONE = torch.ones((), dtype=torch.float32, device="cpu")
CONSTANTS = _SHIFTS, _ONE


def sign_words(spans: list[tuple[int, int, int]], name: str, scratch: Scratch) -> list[Tensor]:
    """Return the sign bits, 1 for −1, that cover each (key, start, count)."""
    lengths = [(start % 64 + count + 63) // 64 for _, start, count in spans]
    words, spare = (scratch(each, sum(lengths), torch.int64) for each in (name, "ramp"))
    ramp = torch.arange(1, max(lengths) + 1, out=spare[: max(lengths)])
    ramp.mul_(noise.signed(noise.GOLDEN))
    parts = list(words.split(lengths))
    for (key, start, _), length, part in zip(spans, lengths, parts):
        torch.add(ramp[:length], noise.signed(key + start // 64 * noise.GOLDEN), out=part)
    noise.mix(words, spare).bitwise_not_()
    return parts


def signs(words: Tensor, start: int, count: int, scratch: Scratch) -> Tensor:
    """Return ±1 in float32, by shifting each bit to the place of a float's sign."""
    shifts, one = map(scratch.constant, CONSTANTS)
    out = scratch("noise", 64 * words.numel(), torch.int32)
    torch.bitwise_left_shift(words.view(torch.int32).unsqueeze(1), shifts, out=out.view(-1, 32))
    values = out.view(torch.float32)[start % 64 : start % 64 + count]
    return torch.copysign(one, values, out=values)


def draws(key: int, start: int, count: int, scratch: Scratch) -> Tensor:
    """Return the 16-bit numbers that index a table, as int32."""
    first, skip = divmod(start, 4)
    words = scratch("noise", (skip + count + 3) // 4, torch.int64)
    torch.arange(first + 1, first + words.numel() + 1, out=words)
    words.mul_(noise.signed(noise.GOLDEN)).add_(key)
    noise.mix(words, scratch("spare", words.numel(), torch.int64))
    numbers = words.view(torch.int16)[skip : skip + count]
    return scratch("spare", count, torch.int32).copy_(numbers).bitwise_and_(0xFFFF)


def entries(key: int, start: int, count: int, table: Tensor, scratch: Scratch) -> Tensor:
    """Return random entries of a table of quantiles."""
    index = draws(key, start, count, scratch)
    out = scratch("noise", count, table.dtype)
    return torch.index_select(scratch.constant(table), 0, index, out=out)
