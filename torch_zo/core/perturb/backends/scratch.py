"""Temporaries that the chunks of a pass share."""

from collections.abc import Iterable

import torch
from torch import Tensor

# Noise is made in whole words, and the log searches whole rows, so both run past a chunk's end.
_SLACK = 256
# Views are kept for their lengths, some of which vary from pass to pass.
_MOST_VIEWS = 256


class Scratch:
    """Named flat buffers, kept from pass to pass.

    Once they are reserved, a pass cannot run out of memory with the weights half written.
    Allocating them afresh for each chunk, between the undo log's small long-lived blocks, would
    also fragment the heap until it held several times the log.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._views: dict[str, dict[tuple[int, torch.dtype], Tensor]] = {}
        self._memory: dict[str, Tensor] = {}
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, name: str, count: int, dtype: torch.dtype) -> Tensor:
        """Return uninitialised memory, which is valid until `name` is asked for again."""
        view = self._views.get(name, {}).get((count, dtype))
        return self._new_view(name, count, dtype) if view is None else view

    def reserve(self, names: Iterable[str], count: int, itemsize: int) -> None:
        """Make each of these buffers large enough for `count` elements."""
        for name in names:
            self._grow(name, (count + _SLACK) * itemsize)

    def constant(self, tensor: Tensor) -> Tensor:
        """Return a lasting copy on this device of a tensor that never changes."""
        if id(tensor) not in self._copies:
            self._copies[id(tensor)] = tensor, tensor.to(self.device)
        return self._copies[id(tensor)][1]

    def _grow(self, name: str, size: int) -> None:
        if name not in self._memory or self._memory[name].numel() < size:
            with torch.inference_mode(False):  # A later step may run outside that mode.
                self._memory[name] = torch.empty(size, dtype=torch.uint8, device=self.device)
            self._views[name] = {}

    @torch.inference_mode(False)
    def _new_view(self, name: str, count: int, dtype: torch.dtype) -> Tensor:
        size = count * dtype.itemsize
        self._grow(name, size)
        if len(self._views[name]) > _MOST_VIEWS:
            self._views[name].clear()
        view = self._views[name][count, dtype] = self._memory[name][:size].view(dtype)
        return view
