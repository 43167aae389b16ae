"""The file from which a run resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# Format 1 is that of the classifiers in finetuning/described.py, and has no number in the file.
FORMAT = 2
_SETUP_OF_FORMAT_1 = "model", "lora", "optimizer", "batch_size", "seed", "describe"


class Unusable(ValueError):
    """The file cannot be read, or does not fit the model."""


@dataclass
class Checkpoint:
    """`setup` has the flags that a resumed run must repeat, and `weights` those that changed."""

    setup: dict[str, Any]
    data: str | None  # the examples' fingerprint
    described: bool  # whether the run began in format 1
    weights: dict[str, Tensor]
    optimizer: dict[str, Any]
    step: int

    def save(self, path: Path) -> None:
        """The file is replaced whole, or not at all."""
        torch.save({"format": FORMAT, **vars(self)}, path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)

    def difference(self, setup: dict[str, Any], data: str) -> str:
        """How a run differs from the saved one, if it does."""
        for name, saved in self.setup.items():
            if setup[name] != saved:
                return f"whose {name.replace('_', ' ')} was {saved!r}, not {setup[name]!r}"
        return "" if self.data in (None, data) else "which had other training data"


def load(path: Path) -> Checkpoint | None:
    """None if there is none yet."""
    if not path.exists():
        return None
    try:
        saved = torch.load(path, "cpu", weights_only=True)
        if (number := saved.pop("format", 1)) == 1:
            setup = dict(zip(_SETUP_OF_FORMAT_1, saved["setup"], strict=True))
            saved |= {"setup": setup, "data": None, "described": True}
        if number <= FORMAT:
            return Checkpoint(**saved)
    except Exception as error:  # torch fails in many ways on a damaged file.
        raise Unusable(
            f"{path} is damaged, or not a checkpoint of this program. Restore it, move it away to "
            "start again, or pass another --out."
        ) from error
    raise Unusable(f"{path} is from a later release. Upgrade torch_zo, or pass another --out.")
