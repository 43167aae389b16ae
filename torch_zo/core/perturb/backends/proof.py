"""Checks a kernel against torch ops before it touches any weight."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

from .... import checks
from ....directions import Gaussian, noise
from .passes import Backend, Pass, Piece, Shift
from .rounding import bits
from .torch_ops import TorchOps

_CPU = torch.device("cpu")
_FALLBACK = "Torch ops take its place, with the same results but several times slower."


@contextmanager
def optional(library: str) -> Iterator[None]:
    """Wrap the import of a kernel. Its library may be missing, but a broken one gets a warning."""
    try:
        yield
    except ImportError:
        pass
    except Exception as error:
        checks.warn(f"{library} failed to load ({error!r}). {_FALLBACK} Reinstall or remove it.")


@cache
def proven(make: Callable[[], Backend], device: torch.device, dtype: torch.dtype) -> bool:
    """True if the kernel runs on this device and agrees with torch ops bit for bit.

    If not, warn.
    """
    try:
        with torch.inference_mode(False):
            fault = "" if _agrees(make(), device, dtype) else "its results differ from torch's"
    except (torch.OutOfMemoryError, MemoryError):
        raise  # That is no verdict on the kernel.
    except Exception as error:  # Compilers and drivers raise types of their own.
        fault = f"{type(error).__name__}: {error}"
    if fault:
        needed = "numba is" if device.type == "cpu" else "Triton and a C compiler are"
        checks.warn(
            f"The fused kernel failed its check for {dtype} on {device} ({fault}). {_FALLBACK} "
            f"Check that {needed} installed properly."
        )
    return not fault


def _agrees(backend: Backend, device: torch.device, dtype: torch.dtype) -> bool:
    table, reference = Gaussian().table(), TorchOps()
    # Usual weights, and some so small that every one of them needs the log.
    values = noise.values(0, 0, 6001, table, _CPU)
    expected = [(scale * part).to(dtype) for scale, part in zip((0.02, 1e-6), values.split(4500))]
    found = [each.to(device, copy=True) for each in expected]
    first, second, third = (
        Shift([key], [[size], [size]], source)
        for key, size, source in ((1, 1e-3, None), (1, -1e-3, None), (-2, 1e-3, table))
    )
    # These take the GPU kernel through all its forms, so that none compiles during a step.
    for work in (
        Pass(None, first, True),
        Pass(first, second, True),
        Pass(second, third, True),
        Pass(third, Shift([3, 4], [[1e-5, -3e-5]] * 2, table), False, [0.999, 1.0], 5),
        Pass(None, Shift([6, 7], [[1e-3, -2e-3], [0.0, 1e-3]], None)),
    ):
        for each, tensors in ((backend, found), (reference, expected)):
            each.run([Piece(i, tensor, 70 * i) for i, tensor in enumerate(tensors)], work)
        if not all(torch.equal(bits(a).cpu(), bits(b)) for a, b in zip(found, expected)):
            return False
    return True
