"""Lets a long run save its work on Ctrl-C, on SIGTERM, or when its terminal closes."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_STOPPING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def as_ctrl_c() -> Iterator[None]:
    """Within this block, each of these signals raises KeyboardInterrupt."""
    with _handled(signal.default_int_handler):
        yield


@contextmanager
def deferred() -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether one has arrived, so the block can stop where it is safe.

    A second Ctrl-C raises at once. The other signals never do, since they often come in pairs.
    """
    arrived: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in arrived:
            raise KeyboardInterrupt
        arrived.append(number)
        if number == signal.SIGINT:
            with suppress(OSError):  # `print` may be the call that was interrupted.
                os.write(2, b"\nSaving before it stops. Press Ctrl-C again to stop at once.\n")

    with _handled(note):
        yield lambda: bool(arrived)


@contextmanager
def _handled(handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Install the handler.

    A signal that is ignored, as under nohup, or that has the user's own, keeps that.
    """
    is_main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in _STOPPING if is_main}
    free = {n: h for n, h in usual.items() if h in (signal.SIG_DFL, signal.default_int_handler)}
    try:
        for number in free:
            signal.signal(number, handler)
        yield
    finally:
        for number, earlier in free.items():
            signal.signal(number, earlier)
