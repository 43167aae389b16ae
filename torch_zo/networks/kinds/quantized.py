"""Expands a quantized weight to floats: those of bitsandbytes, and tensors like torchao's."""

from typing import Any

import torch
from torch import Tensor

# On CPUs with bfloat16 units, bitsandbytes interleaves the 4-bit codes of this many rows.
_PACKED_ROWS = 32


def dequantized(module: Any) -> Tensor | None:
    """Return a copy of a linear layer's weight, or None if it is not in a known format."""
    weight = module.weight
    if weight.is_meta:
        return None
    if (state := getattr(weight, "quant_state", None)) is not None:
        if getattr(state, "packing_format_for_cpu", False):
            return _unpacked(weight.data, state)
        from bitsandbytes.functional import dequantize_4bit

        return dequantize_4bit(weight.data, state)
    # The first call of an 8-bit layer moves its codes and row scales from the weight to its state.
    for holder in weight, getattr(module, "state", None):
        if getattr(holder, "SCB", None) is not None:
            return weight.data * (holder.SCB.unsqueeze(1) / 127)  # type: ignore[union-attr]
    try:
        return weight.dequantize() if weight.is_floating_point() else None
    except NotImplementedError:
        return None


def _unpacked(packed: Tensor, state: Any) -> Tensor:
    rows, columns = state.shape
    packed = packed.reshape(-1, _PACKED_ROWS)
    codes = torch.cat([packed & 15, packed >> 4], 1).view(-1, columns // 2, _PACKED_ROWS, 2)
    values = state.code[codes.transpose(1, 2).int()].reshape(rows, -1, state.blocksize)
    return (values * state.absmax.T.unsqueeze(-1)).flatten(1)
