"""Compiles with numba, and keeps the result on disk where that is possible and safe."""

import pkgutil
import zlib
from collections.abc import Callable
from typing import Any

import numba

if numba.config.DISABLE_JIT:
    raise ImportError("numba's compiler is turned off, and the kernel cannot run without it.")


def _stamp() -> str | None:
    """Return a digest of the files that the kernel inlines, which numba's cache does not watch."""
    root = __name__.split(".")[0]
    files = "core/perturb/backends/intrinsics.py", "directions/noise.py"
    try:
        return f"{zlib.crc32(b''.join(pkgutil.get_data(root, file) or b'' for file in files)):08x}"
    except OSError:
        return None


def cached(**options: Any) -> Callable[[Any], Any]:
    """Like `njit(cache=True)`, but with nowhere to write it compiles anew in each process."""
    stamp = _stamp()

    def decorate(function: Any) -> Any:
        function.__qualname__ += f"_{stamp}"  # That names its files in the cache.
        try:
            return numba.njit(cache=stamp is not None, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate
