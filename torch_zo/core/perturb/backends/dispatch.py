"""Gives each tensor to the best backend that serves it and has proved itself."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch

from .passes import Backend, Pass, Piece, Shift
from .proof import proven
from .torch_ops import TorchOps

# For a kind of device, the module of its kernel, with `serves(tensor)` and the class `Fused`.
Kernels = Callable[[str], Any]


class Dispatch:
    """Runs passes over all pieces, and remembers which logged probe each backend has reached."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._backends: dict[Hashable, Backend] = {}
        self._shares: dict[Hashable, list[Piece]] = {}
        self._logged: dict[Hashable, Shift | None] = {}

    @property
    def displaced(self) -> bool:
        """True if any piece may be at a logged probe."""
        return bool(self._logged)

    def assign(self, pieces: Sequence[Piece]) -> None:
        """Work on these from now on. Any that is displaced may have changed only its address."""
        shares: dict[Hashable, list[Piece]] = {}
        for piece in (each for each in pieces if each.tensor.numel()):
            tensor, kind, make = piece.tensor, None, TorchOps
            module = self._kernels(tensor.device.type) if _is_plain(tensor) else None
            if module and module.serves(tensor):
                wanted = module.Fused, tensor.device, tensor.dtype
                kind, make = (wanted, module.Fused) if proven(*wanted) else (kind, make)
            if kind not in self._backends:
                self._backends[kind] = make()
            shares.setdefault(kind, []).append(piece)
        self._shares = shares

    def reserve(self, work: Pass) -> None:
        """Allocate all that `work` needs but a log."""
        for kind, pieces in self._shares.items():
            self._backends[kind].reserve(pieces, work._replace(undo=self._logged.get(kind)))

    def run(self, work: Pass) -> None:
        """Leave any logged probe, and apply `work`. After a failure, `Pass()` still leaves it."""
        for kind, pieces in self._shares.items():
            if work.add or kind in self._logged:
                undo = self._logged.setdefault(kind, None)
                self._backends[kind].run(pieces, work._replace(undo=undo))
                self._logged[kind] = work.add
                if not work.logged:
                    del self._logged[kind]


def _is_plain(tensor: torch.Tensor) -> bool:
    return type(tensor) in (torch.Tensor, torch.nn.Parameter)
