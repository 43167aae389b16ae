"""The files in --out. A run replaces only what it wrote itself, and `predict` finds the latest."""

import hashlib
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ... import files
from ...finetuning.task import INPUT_COLUMN

CHECKPOINT, HELD_OUT, PLOT = "checkpoint.pt", "held_out.jsonl", "loss.png"
_MODELS, _ADAPTER = ("model", "tuned_model"), "adapter"
# In each folder that a run saves: which run that was, when, and a digest of each file.
_RECEIPT = "torch_zo.json"


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Keep other runs out of this folder, and clear up after one that was killed."""
    refusal = f"Another run is using {out}. Wait for it to end, or pass another --out."
    with ExitStack() as stack:
        with files.explained(out):
            out.mkdir(parents=True, exist_ok=True)
            stack.enter_context(files.locked(out / files.LOCK, refusal))
        for name in CHECKPOINT, HELD_OUT, PLOT, _ADAPTER, *_MODELS:
            files.recover(out / name)
        yield


class Outputs:
    """Where one run saves. `run` is a digest of its starting weights, its data and its flags."""

    def __init__(self, out: Path, start: str, lora: bool, run: str, began: int | None) -> None:
        """`began` is as in the run's checkpoint, or None if there is none."""
        self.out, self._run, self._began = out, run, began
        # A resumed run needs its starting model, so that is never replaced. Nor is the folder of a
        # run that began in format 1, which holds another kind of model.
        taken = began == 1 or (out / _MODELS[0]).resolve() == Path(start).resolve()
        self.model = out / _MODELS[taken]
        self.adapter = out / _ADAPTER if lora else None

    def check(self) -> None:
        """Raise if saving would replace something that this run did not write."""
        foreign = [folder for folder in self._folders() if not self._may_replace(folder)]
        if _receipt(self.model).get("run") != self._run:
            # Without a checkpoint it has written neither. Earlier releases drew no plot.
            unwritten = {None: [HELD_OUT, PLOT], 1: [PLOT], 2: [PLOT]}.get(self._began, [])
            foreign += [self.out / name for name in unwritten if (self.out / name).exists()]
        if foreign:
            raise ValueError(
                f"{foreign[0]} was not written by this run, or has been changed since, and would "
                "be replaced. Move it away, or pass another --out."
            )

    @contextmanager
    def saving(self) -> Iterator[list[Path]]:
        """Yields empty folders for the model and any adapter, which take their places together."""
        self.check()
        with ExitStack() as stack:
            spares = [stack.enter_context(files.replacing(each)) for each in self._folders()[::-1]]
            for spare in spares:
                spare.mkdir()
            yield spares[::-1]
            for folder, spare in zip(self._folders(), spares[::-1]):
                receipt = {"run": self._run, "time": time.time(), "files": _digests(spare)}
                (spare / _RECEIPT).write_text(json.dumps(receipt, indent=1))
                _carry_over(folder, spare)

    def _folders(self) -> list[Path]:
        return [self.model, *([self.adapter] if self.adapter else [])]

    def _may_replace(self, folder: Path) -> bool:
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            return True
        if receipt := _receipt(folder):
            now = _digests(folder, receipt.get("files", {}))
            return receipt.get("run") == self._run and now.items() <= receipt["files"].items()
        # The release of checkpoint format 2 left no receipt.
        return self._began == 2 and (folder == self.adapter or _was_tuned(folder))


def latest_model(given: Path) -> Path:
    """Return the model that finetune saved last in this folder, or else the folder's own."""
    places = [*(given / name for name in _MODELS), given]
    found = [each for each in places if (each / "config.json").is_file()]
    if signed := [each for each in found if _receipt(each)]:
        return max(signed, key=lambda folder: _receipt(folder).get("time", 0))
    found = [each for each in found if _was_tuned(each)] or found
    if not found:
        raise ValueError(
            f"{given} holds no model. Name the --out folder of a finished finetune run."
        )
    if len(found) > 1:
        raise ValueError(f"{given} holds several models. Name {' or '.join(map(str, found))}.")
    return found[0]


def _receipt(folder: Path) -> dict[str, Any]:
    return _json_in(folder / _RECEIPT)


def _was_tuned(folder: Path) -> bool:
    return INPUT_COLUMN in _json_in(folder / "config.json")


def _json_in(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _digests(folder: Path, names: Any = None) -> dict[str, str]:
    """Return the SHA-256 of each of the folder's files, or of those among `names`."""
    found = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and (names is None or path.name in names):
            with path.open("rb") as file:
                found[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _carry_over(old: Path, new: Path) -> None:
    """Keep what the user has added to a folder, such as a model card."""
    written = _receipt(old).get("files", {})
    for path in old.iterdir() if old.is_dir() else ():
        if not (path.name in written or (new / path.name).exists()):
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, new / path.name, symlinks=True)
            else:
                shutil.copy2(path, new / path.name, follow_symlinks=False)
