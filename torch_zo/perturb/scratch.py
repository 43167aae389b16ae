"""Temporaries that the chunks of a pass share."""

import torch
from torch import Tensor


class Scratch:
    """Named flat buffers.

    Allocating them afresh for each chunk, between the undo log's small long-lived blocks, would
    fragment the heap until it held several times the log.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._views: dict[str, dict[tuple[int, torch.dtype], Tensor]] = {}
        self._memory: dict[str, Tensor] = {}

    def __call__(self, name: str, count: int, dtype: torch.dtype) -> Tensor:
        """Uninitialised memory, valid until `name` is asked for again."""
        size = count * dtype.itemsize
        if name not in self._memory or self._memory[name].numel() < size:
            self._memory[name] = torch.empty(size, dtype=torch.uint8, device=self.device)
            self._views[name] = {}
        views = self._views[name]
        if (count, dtype) not in views:
            views[count, dtype] = self._memory[name][:size].view(dtype)
        return views[count, dtype]
