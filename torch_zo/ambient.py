"""Keeps settings of the whole process and this package's work out of each other's way."""

import multiprocessing
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch


def autocasting(devices: Iterable[torch.device]) -> list[str]:
    """Return the kinds of device, among these and the CPU, for which autocast is on."""
    found = ["cpu"] if torch.is_autocast_enabled("cpu") else []
    for kind in (device.type for device in devices):
        if kind not in found and torch.amp.is_autocast_available(kind):
            found += [kind] * torch.is_autocast_enabled(kind)
    return found


def set_autocast(kinds: list[str], enabled: bool) -> None:
    """Switch autocast on or off, and leave its dtype and its cache as the caller has them."""
    for kind in kinds:
        torch.set_autocast_enabled(kind, enabled)


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """Turn autocast off for our own arithmetic, in case the caller has turned it on."""
    kinds = autocasting([device])
    try:
        set_autocast(kinds, False)
        yield
    finally:
        set_autocast(kinds, True)


@contextmanager
def start_method_kept() -> Iterator[None]:
    """Keep multiprocessing's start method open. A lock of numba or tqdm would fix it for good."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        if chosen is None:
            multiprocessing.set_start_method(None, force=True)
