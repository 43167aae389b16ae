"""Splits work on a batch into pieces that spare memory, but whose number does not grow with it."""

import torch
from torch import Tensor

# Chosen: the numbers in a chunk that fits a CPU's cache, and in one that keeps an accelerator busy.
_ON_CPU, _ON_ACCELERATOR = 1 << 17, 1 << 22
# Chosen: the most chunks. Their temporaries are then a small share of the whole.
_MOST = 16


def length(rows: int, row_size: int, device: torch.device) -> int:
    """Return how many of these rows to take at a time."""
    least = _ON_CPU if device.type == "cpu" else _ON_ACCELERATOR
    return max(least // max(row_size, 1), -(-rows // _MOST), 1)


def joined(parts: list[Tensor]) -> Tensor:
    """Concatenate the parts' rows, with no copy if there is only one part."""
    return torch.cat(parts) if len(parts) > 1 else parts[0]
