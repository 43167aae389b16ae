"""The starting policy. Only the weights that steps change are kept, and those lie on disk."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

import torch
from torch import Tensor, nn

from .... import files
from ....networks.substitution import substituted

# In a checkpoint. It holds a file for each parameter, under the parameter's name.
FOLDER = "reference"


class Reference:
    """The starting weights, kept on disk.

    A parameter that it does not hold still has its starting value.
    """

    def __init__(self, model: nn.Module, scratch: Path) -> None:
        scratch.mkdir(parents=True, exist_ok=True)
        # Trainer does not push what begins with an underscore to the hub.
        self._folder = Path(tempfile.mkdtemp(prefix="_reference-", dir=scratch.absolute()))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._model = model
        self._names: dict[Tensor, str] = {p: name for name, p in model.named_parameters()}
        self._held: set[Tensor] = set()

    def remember(self, params: Iterable[Tensor]) -> None:
        """Store these parameters' starting values. Call this before they change."""
        for p in params:
            if p not in self._held:
                with files.explained(self._path(p)), self._path(p).open("wb") as file:
                    torch.save(p.detach().to("cpu", copy=True), file)
                self._held.add(p)

    def in_place(self) -> AbstractContextManager[None]:
        """Within this block the model is the starting policy."""
        return substituted(self._model, self._held, self._read)

    def save(self, checkpoint: Path) -> None:
        """Copy the starting weights into a checkpoint's folder."""
        shutil.rmtree(checkpoint / FOLDER, ignore_errors=True)
        shutil.copytree(self._folder, checkpoint / FOLDER)

    def load(self, checkpoint: Path) -> None:
        """Take the starting weights from a checkpoint's folder."""
        if not (checkpoint / FOLDER).is_dir():
            raise ValueError(
                f"{checkpoint} has no folder {FOLDER!r}, which holds the starting weights. Restore "
                "it, or load the checkpoint as the model of a new run."
            )
        self._held.clear()
        for path in self._folder.iterdir():
            path.unlink()
        for p, name in self._names.items():
            if (saved := checkpoint / FOLDER / f"{name}.pt").exists():
                shutil.copyfile(saved, self._path(p))
                self._held.add(p)

    def _read(self, p: Tensor) -> None:
        p.copy_(torch.load(self._path(p), weights_only=True))

    def _path(self, p: Tensor) -> Path:
        return self._folder / f"{self._names[p]}.pt"
