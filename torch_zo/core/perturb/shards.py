"""Where a rank's piece of a sharded (DTensor) parameter lies in the whole."""

import math
import sys
from typing import Any

from torch import Tensor


def is_sharded(tensor: Any) -> bool:
    """True if `tensor` is a DTensor. None can exist before its module is imported."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """Return the memory that this rank holds."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """Return the complete tensor, gathered if it is sharded."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def first_element(tensor: Any) -> int:
    """Return the row-major index of the first element that this rank holds."""
    if not is_sharded(tensor):
        return 0
    split = [(axis, p) for axis, p in enumerate(tensor.placements) if not p.is_replicate()]
    if not split:
        return 0
    axis, placement = split[0]
    if len(split) > 1 or not placement.is_shard(0):
        raise ValueError(
            f"A parameter is sharded as {tensor.placements}. Only sharding along the first "
            "dimension works; use fully_shard with its default placement."
        )
    mesh, rows = tensor.device_mesh, tensor.shape[0]
    rows_each = -(-rows // mesh.size(axis))
    return min(rows, rows_each * mesh.get_local_rank(axis)) * math.prod(tensor.shape[1:])


def split_like(values: Any, p: Any) -> Any:
    """Split whole values, which every rank has, into shards like those of `p`, if it has any."""
    if is_sharded(values) or not is_sharded(p):
        return values
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(values.to(p.device), p.device_mesh, p.placements, src_data_rank=None)
