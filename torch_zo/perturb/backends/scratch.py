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
        view = self._views.get(name, {}).get((count, dtype))
        return self._new_view(name, count, dtype) if view is None else view

    @torch.inference_mode(False)  # A later step may run outside that mode.
    def _new_view(self, name: str, count: int, dtype: torch.dtype) -> Tensor:
        size = count * dtype.itemsize
        if name not in self._memory or self._memory[name].numel() < size:
            self._memory[name] = torch.empty(size, dtype=torch.uint8, device=self.device)
            self._views[name] = {}
        view = self._views[name][count, dtype] = self._memory[name][:size].view(dtype)
        return view
