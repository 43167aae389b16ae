"""The checkpoint file of `minimize`: the last whole step, and the calls made since."""

import os
import time
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from .. import files
from . import belonging
from .search import Search

Place = str | os.PathLike[str]

# Chosen: seconds between writes. A slow function is thus saved after every call.
_INTERVAL = 1.0
_FORMAT = 1
_FIX = "It was left as it is. Name another file, or remove this one to start anew."


class Journal:
    """The checkpoint file of a search. `problem` holds what a file must agree on to be resumed."""

    def __init__(self, path: Place, problem: dict[str, Any]) -> None:
        self.path, self.problem, self._written = Path(path), problem, time.monotonic()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(
                f"checkpoint must name a file in an existing folder; got {str(path)!r}."
            )

    @property
    def due(self) -> bool:
        """True if the last write is long enough ago."""
        return time.monotonic() - self._written >= _INTERVAL

    def locked(self, wait: float = 0) -> AbstractContextManager[None]:
        """Within this block no other run reads or writes the file."""
        refusal = f"Another run is using {self.path}. Wait for it to end, or name another file."
        return files.locked(self.path.with_name(f".{self.path.name}.lock"), refusal, wait)

    def read(self) -> dict[str, Any] | None:
        """Read the file, with the lock held.

        Returns None if there is no file yet, or an empty one.
        """
        files.recover(self.path)
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        with self.path.open("rb") as file:
            try:
                _verify(file)
                saved = torch.load(file, weights_only=True, map_location="cpu")
                version, problem = saved["minimize"], dict(saved["problem"])
            except Exception as error:  # Damage shows as any of a dozen types.
                raise ValueError(
                    f"{self.path} is not a checkpoint of minimize, or is damaged. {_FIX}"
                ) from error
        if version != _FORMAT:
            raise ValueError(f"{self.path} has format {version!r}. Upgrade torch_zo.")
        if name := difference(self.problem, problem):
            raise ValueError(f"{self.path} is of a run with another {name}. {_FIX}")
        return dict(saved)

    def write(self, contents: dict[str, Any]) -> None:
        """Replace the file in one move, so that a crash leaves the old one whole."""
        files.save({"minimize": _FORMAT, "problem": self.problem, **contents}, self.path)
        self._written = time.monotonic()


@contextmanager
def recording(path: Place, search: Search) -> Iterator[None]:
    """Resume from the file if there is one, and keep it up to date until the block ends."""
    journal = Journal(path, search.problem())
    with journal.locked():
        if (saved := journal.read()) is not None:
            search.resume(saved)
            if found := belonging.mismatch(search):
                raise ValueError(
                    f"{journal.path} is of a run with another function or other data: at one of "
                    f"its points, {found}. {_FIX}"
                )
        journal.write(search.saved())  # A file that cannot be written fails now, not hours later.
        search.ledger.after_call = lambda: journal.write(search.saved()) if journal.due else None
        try:
            yield
        finally:
            journal.write(search.saved())


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """Return the name of something that two problems differ in, if there is one."""
    return next((name for name in ours | theirs if ours.get(name) != theirs.get(name)), "")


def _verify(file: IO[bytes]) -> None:
    """Verify the archive's checksums, which `torch.load` ignores.

    All are zero if torch was told to skip them.
    """
    with zipfile.ZipFile(file) as archive:
        if any(item.CRC for item in archive.infolist()) and (name := archive.testzip()):
            raise zipfile.BadZipFile(f"{name} does not match its checksum.")
    file.seek(0)
