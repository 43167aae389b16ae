"""Keeps settings of the whole process and this package's work out of each other's way."""

import multiprocessing
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch


def autocasting(devices: Iterable[torch.device]) -> list[str]:
    """Those kinds of device, and the CPU, for which autocast is on."""
    found = ["cpu"] if torch.is_autocast_enabled("cpu") else []
    for kind in (device.type for device in devices):
        if kind not in found and torch.amp.is_autocast_available(kind):
            found += [kind] * torch.is_autocast_enabled(kind)
    return found


def set_autocast(kinds: list[str], enabled: bool) -> None:
    """Switch it, and leave its dtype and its cache as the caller has them."""
    for kind in kinds:
        torch.set_autocast_enabled(kind, enabled)


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """For arithmetic of our own that a caller may ask for inside an autocast block."""
    kinds = autocasting([device])
    try:
        set_autocast(kinds, False)
        yield
    finally:
        set_autocast(kinds, True)


@contextmanager
def start_method_kept() -> Iterator[None]:
    """numba and tqdm make a lock, which would fix multiprocessing's start method for good."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        if chosen is None:
            multiprocessing.set_start_method(None, force=True)
