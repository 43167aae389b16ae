"""Stochastic rounding to 16-bit floats, so that small updates survive on average."""

from functools import cache

import torch
from torch import Tensor

from . import noise

HALF_DTYPES = (torch.float16, torch.bfloat16)
BITS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def bits(tensor: Tensor) -> Tensor:
    """The same memory as integers, to compare floats exactly."""
    return tensor.view(BITS[tensor.element_size()])


@cache
def _thresholds(device: torch.device) -> Tensor:
    """The noise table of uniform numbers in (0, 1)."""
    return noise.midpoints().float().to(device)


def round_randomly(exact: Tensor, dtype: torch.dtype, key: int, start: int) -> Tensor:
    """Round flat `exact` to a neighbour in `dtype`, with the mean unchanged."""
    info = torch.finfo(dtype)
    exact = exact.float()
    size = exact.abs()
    binade = (bits(size) & 0x7F800000).view(torch.float32).clamp_(min=info.tiny)
    spacing = binade.mul_(info.eps)
    units = size.div_(spacing)
    below = units.floor()
    draws = noise.values(key, start, exact.numel(), _thresholds(exact.device), exact.device)
    up = draws < units.sub_(below)
    return below.add_(up).mul_(spacing).copysign_(exact).to(dtype)
