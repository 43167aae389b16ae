"""The checkpoint file of `minimize`: the last whole step, and the calls made since."""

import os
import time
import zipfile
from pathlib import Path
from typing import IO, Any

import torch

from .search import Search

Place = str | os.PathLike[str]

# Chosen: seconds between writes. A slow function is thus saved after every call.
_INTERVAL = 1.0
_FORMAT = 1


class Journal:
    """`problem` holds what a file must agree on to be resumed."""

    def __init__(self, path: Place, problem: dict[str, Any]) -> None:
        self.path, self.problem, self._written = Path(path), problem, time.monotonic()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(
                f"checkpoint must name a file in an existing folder; got {str(path)!r}."
            )

    @property
    def due(self) -> bool:
        """Whether the last write is long enough ago."""
        return time.monotonic() - self._written >= _INTERVAL

    def read(self) -> dict[str, Any] | None:
        """None if there is no file yet, or an empty one."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        fix = "It was left as it is. Name another file, or remove this one to start anew."
        with self.path.open("rb") as file:
            try:
                _verify(file)
                saved = torch.load(file, weights_only=True, map_location="cpu")
                version, problem = saved["minimize"], dict(saved["problem"])
            except Exception as error:  # Damage shows as any of a dozen types.
                raise ValueError(
                    f"{self.path} is not a checkpoint of minimize, or is damaged. {fix}"
                ) from error
        if version != _FORMAT:
            raise ValueError(f"{self.path} has format {version!r}. Upgrade torch_zo.")
        if name := difference(self.problem, problem):
            raise ValueError(f"{self.path} is of a run with another {name}. {fix}")
        return dict(saved)

    def write(self, contents: dict[str, Any]) -> None:
        """Replace the file in one move, so that a crash leaves the old one whole."""
        spare = self.path.with_name(f"{self.path.name}.{os.getpid()}.partial")
        try:
            with spare.open("wb") as file:
                torch.save({"minimize": _FORMAT, "problem": self.problem, **contents}, file)
                file.flush()
                os.fsync(file.fileno())
            spare.replace(self.path)
        finally:
            spare.unlink(missing_ok=True)
        self._written = time.monotonic()


def attach(path: Place, search: Search) -> Journal:
    """Resume from the file if there is one, and keep it up to date from then on."""
    journal = Journal(path, search.problem())
    if (saved := journal.read()) is not None:
        search.resume(saved)
    journal.write(search.saved())  # A file that cannot be written fails now, not hours later.
    search.ledger.after_call = lambda: journal.write(search.saved()) if journal.due else None
    return journal


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """The name of something that two problems differ in, if there is one."""
    return next((name for name in ours | theirs if ours.get(name) != theirs.get(name)), "")


def _verify(file: IO[bytes]) -> None:
    """`torch.load` ignores its archive's checksums. All are zero if torch was told to skip them."""
    with zipfile.ZipFile(file) as archive:
        if any(item.CRC for item in archive.infolist()) and (name := archive.testzip()):
            raise zipfile.BadZipFile(f"{name} does not match its checksum.")
    file.seek(0)
