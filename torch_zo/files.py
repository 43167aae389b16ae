"""Writes a file or a folder whole or not at all, and keeps two runs from sharing one."""

import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import torch

# In a folder that a run owns.
LOCK = ".torch_zo.lock"


class WriteError(OSError):
    """The system refused a write. What was saved before is still there."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a spare path, for a file or a folder that takes the place of `path` after the block.

    If the block fails, the spare is removed and `path` stays as it was.
    """
    target = path.resolve()  # A link keeps pointing at the same place.
    spare = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with explained(path):
            yield spare
            _sync(spare)
            if target.exists():
                shutil.copymode(target, spare)
            if spare.is_dir() and target.exists():  # No portable call exchanges two folders.
                target.rename(_previous(target))
            spare.replace(target)
    finally:
        _remove(spare)
        _settle_previous(target)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns a library's error for a full disk, or the like, into a WriteError that names `path`."""
    try:
        yield
    except Exception as error:
        if not (cause := _system_message(error)):
            raise
        raise WriteError(
            f"Cannot write {path}: {cause}. What was saved before is unchanged. Check that the "
            "disk has free space and the folder is writable, and try again."
        ) from error


def save(contents: Any, path: Path) -> None:
    """Save with `torch.save`, so that the file is replaced whole or not at all."""
    # Given a name in place of an open file, torch would not pass on the system's reason.
    with replacing(path) as spare, spare.open("wb") as file:
        torch.save(contents, file)


def recover(path: Path) -> None:
    """Clear up after a process that was killed while it replaced `path`. Hold the lock first."""
    target = path.resolve()
    for spare in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        _remove(spare)
    _settle_previous(target)


@contextmanager
def locked(path: Path, refusal: str, wait: float = 0) -> Iterator[None]:
    """Hold the lock file `path`, or raise a ValueError that says `refusal` after `wait` seconds.

    The system releases the lock when its process dies, so one that is left behind is harmless.
    """
    try:
        held = filelock.FileLock(path).acquire(wait)
    except filelock.Timeout:
        raise ValueError(refusal) from None
    with held:
        yield


def _previous(target: Path) -> Path:
    return target.with_name(f".{target.name}.previous")


def _settle_previous(target: Path) -> None:
    """Drop the folder that was replaced, or put it back if nothing took its place."""
    if target.exists():
        _remove(_previous(target))
    elif _previous(target).exists():
        _previous(target).rename(target)


def _sync(path: Path) -> None:
    """Flush to disk, or a power cut could leave the new name on a file that has no contents yet."""
    for each in filter(Path.is_file, [path, *path.rglob("*")]):
        with suppress(PermissionError), each.open("rb+") as file:
            os.fsync(file.fileno())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _system_message(error: BaseException | None) -> str:
    """Find the system's own message, such as "No space left on device", in a library's error."""
    is_torchs = "unexpected pos" in str(error)  # All that torch.save says of a file that it opened.
    while error is not None and not isinstance(error, WriteError):
        if isinstance(error, OSError) and error.strerror:
            return error.strerror
        if found := re.search(r"\(os error (\d+)\)", str(error)):
            return os.strerror(int(found[1]))
        error = error.__cause__ or error.__context__
    return "the file was cut short" if is_torchs else ""
