"""Stochastic rounding to 16-bit floats, so that small updates survive on average."""

import torch
from torch import Tensor

from . import chunk_noise
from .scratch import Scratch

HALF_DTYPES = (torch.float16, torch.bfloat16)
ROUNDING_SCRATCH = "noise", "spare", "binade"
BITS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def bits(tensor: Tensor) -> Tensor:
    """Return the same memory as integers, to compare floats exactly."""
    return tensor.view(BITS[tensor.element_size()])


def round_randomly(
    exact: Tensor, dtype: torch.dtype, key: int, start: int, scratch: Scratch | None = None
) -> Tensor:
    """Move flat float32 `exact`, in place, to a neighbour in `dtype`, with the mean unchanged."""
    scratch, count = scratch or Scratch(exact.device), exact.numel()
    draws = chunk_noise.draws(key, start, count, scratch)
    if dtype == torch.bfloat16:  # Its low half carries exactly when it exceeds the draw.
        bits(exact).add_(draws.bitwise_xor_(0xFFFF)).bitwise_and_(-0x10000)
        return exact
    info = torch.finfo(dtype)
    threshold = scratch("noise", count, torch.float32).copy_(draws).add_(0.5).mul_(2.0**-16)
    spacing = scratch("binade", count, torch.float32)
    torch.bitwise_and(bits(exact), 0x7F800000, out=bits(spacing))
    exact.div_(spacing.clamp_(info.tiny, 2.0**15).mul_(info.eps))
    above = torch.frac(exact, out=scratch("spare", count, torch.float32))
    up = threshold.lt_(above.abs_()).copysign_(exact)
    return exact.trunc_().add_(up).mul_(spacing)
