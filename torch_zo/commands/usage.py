"""Turns a bad flag into a usage error, and a missing extra into one line."""

import io
import math
import os
import sys
import warnings
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from .. import extras

# The help of flags that several commands have.
ENCODING = "of a text file that is not UTF-8, such as cp1252 or utf-16"
DEVICE = "such as cpu, cuda:1 or mps; by default cuda if there is one"


def integer(low: int, high: float = math.inf) -> Callable[[str], int]:
    """Return the `type` of a flag that takes an integer from `low` to `high`."""

    def integer(text: str) -> int:  # argparse puts this name in its own message.
        if not low <= (value := int(text)) <= high:
            limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
            raise ArgumentTypeError(f"must be {limits}; got {text}")
        return value

    return integer


# Within what torch's generators take, with room for the seeds that a program derives from it.
seed = integer(-(2**63), 2**64 - 2**32)


def non_negative(text: str) -> float:
    """Return the `type` of a flag that takes a finite number of at least 0."""
    if not 0 <= (value := float(text)) < math.inf:
        raise ArgumentTypeError(f"must be a finite number of at least 0; got {text}")
    return value


def output_folder(text: str) -> Path:
    """Return the `type` of a flag that names a folder to write in, which need not exist yet."""
    folder = Path(text)
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ArgumentTypeError(f"{existing} is not a folder; name a folder to write in")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ArgumentTypeError(f"{existing} is not writable; name another folder")
    return folder


def device(text: str) -> torch.device:
    """Return the `type` of a flag that names a device of this machine."""
    try:
        return torch.empty(0, device=text).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ArgumentTypeError(f"torch cannot use {text}; try cpu") from error


@contextmanager
def plain_output() -> Iterator[None]:
    """Within this block a warning takes one line, and printing a character never fails."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # Not every encoding has ∞, or a file's name.
    usual = warnings.formatwarning
    try:
        warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
        yield
    finally:
        warnings.formatwarning = usual


@contextmanager
def extra(name: str) -> Iterator[None]:
    """Wraps code that imports this extra's packages, and exits with one line if one is missing."""
    try:
        with extras.needed(name):
            yield
    except ModuleNotFoundError as error:
        raise SystemExit(str(error)) from None
