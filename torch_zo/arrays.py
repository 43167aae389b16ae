"""Reads numbers from the containers that NumPy, SciPy and pandas users have."""

from typing import Any

import torch
from torch import Tensor


def tensor_of(values: Any) -> Tensor:
    """Convert values to a tensor.

    Tensors and arrays keep their dtype, and the rest becomes float64.
    """
    if isinstance(values, Tensor):
        return values
    if hasattr(values, "__cuda_array_interface__"):
        return torch.as_tensor(values)
    if not hasattr(values, "__array__"):
        return torch.tensor(listed(values), dtype=torch.float64)
    array = values.__array__()
    # torch takes neither negative strides, nor objects, nor the other byte order.
    usual = array.dtype.kind in "bifc" and array.dtype.char not in "gG"
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=") if usual else float, "C"))


def listed(values: Any) -> Any:
    """Convert values to nested lists of Python's own numbers."""
    if hasattr(values, "tolist"):
        return values.tolist()
    if hasattr(values, "__array__"):
        return values.__array__().tolist()
    return [*map(listed, values)] if isinstance(values, tuple | list | range) else values
