"""The file from which a run resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ... import files
from . import migration

FORMAT = 7
# A run that began before these formats goes on with nothing before its prompts, or after them.
WITH_OPENINGS, WITH_CUES = 5, 7
# Format 1 has no number in the file, and lists these flags without their names.
_SETUP_OF_FORMAT_1 = "model", "lora", "optimizer", "batch_size", "seed", "describe"


class Unusable(ValueError):
    """The file cannot be read, or does not fit the model."""


@dataclass
class Checkpoint:
    """A saved run.

    `setup` has the flags that it must be resumed with, and `weights` those that changed.

    `data`, `start` and `held_out` are fingerprints. None stands for one that the file lacks.
    """

    setup: dict[str, Any]
    began: int  # the format that the run's first checkpoint had
    weights: dict[str, Tensor]
    optimizer: dict[str, Any]
    data: str | None = None  # a fingerprint of the training examples
    start: str | None = None  # a fingerprint of the starting weights and the tokenizer
    held_out: str | None = None  # a fingerprint of the examples behind the losses in `progress`
    progress: dict[str, Any] | None = None
    inherited: dict[str, Any] | None = None  # the last checkpoint of format 1's classifier

    def save(self, path: Path) -> None:
        """Write the file. It is replaced whole, or not at all."""
        files.save({"format": FORMAT, **vars(self)}, path)

    def difference(self, setup: dict[str, Any], data: str) -> str:
        """Describe how a run's flags or data differ from the saved one's, or return ""."""
        for name, saved in self.setup.items():
            # A model's folder may have moved. Its weights tell whether it is the same.
            if setup[name] != saved and not (name == "model" and self.start):
                return f"whose {name.replace('_', ' ')} was {saved!r}, not {setup[name]!r}"
        return "" if self.data in (None, data) else "which had other training data"


def load(path: Path) -> Checkpoint | None:
    """Read the checkpoint, in today's format. Returns None if there is no file yet."""
    if not path.exists():
        return None
    try:
        saved = torch.load(path, "cpu", weights_only=True)
        if (number := saved.pop("format", 1)) == 1:
            saved["setup"] = dict(zip(_SETUP_OF_FORMAT_1, saved["setup"], strict=True))
        if number < 3:  # Its number of steps is also in the optimizer's state.
            saved["began"] = 1 if saved.pop("described", True) else 2
            del saved["step"]
        if number < 4 and saved["began"] == 1:
            saved = migration.inheriting(saved)
        if number < 6 and saved.get("progress"):
            saved["progress"]["average"] = {}
        if number <= FORMAT:
            return Checkpoint(**saved)
    except Exception as error:  # torch fails in many ways on a damaged file.
        raise Unusable(
            f"{path} is damaged, or not a checkpoint of this program. Restore it, or pass another "
            "--out to start again."
        ) from error
    raise Unusable(f"{path} is from a later release. Upgrade torch_zo, or pass another --out.")
