"""Counts the tensors that torch allocates, and runs out of memory on request."""

import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Memory(TorchDispatchMode):
    """Full from allocation number `room` on, and for good."""

    def __init__(self, room=math.inf):
        super().__init__()
        self.room, self.count = room, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        fresh = any(r.alias_info is None and "Tensor" in str(r.type) for r in op._schema.returns)
        if fresh:
            if self.count >= self.room:
                raise torch.OutOfMemoryError(f"no room for {op}")
            self.count += 1
        return op(*args, **kwargs or {})
