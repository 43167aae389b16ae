"""Hands contiguous CPU tensors to the numba kernel."""

import contextlib
import mmap
import os
import threading
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from ....ambient import start_method_kept
from . import kernel
from .intrinsics import CONVERTS_FLOAT16
from .passes import Pass, Piece, Shift

_CHUNK = 1 << 17
_WORDS: dict[torch.dtype, Any] = {
    torch.float64: np.int64,
    torch.float32: np.int32,
    torch.bfloat16: np.uint16,
}
if CONVERTS_FLOAT16:
    _WORDS[torch.float16] = np.int16
_PROCESS = os.getpid()
# numba's fallback thread pool aborts if two threads enter it at once.
_POOL = threading.Lock()


def serves(tensor: Tensor) -> bool:
    """True if the kernel can work on this memory."""
    return tensor.dtype in _WORDS and tensor.is_contiguous()


def _lanes() -> int:
    most = numba.config.NUMBA_NUM_THREADS if os.getpid() == _PROCESS else 1
    return int(min(torch.get_num_threads(), most))


def _lazy_bytes(count: int) -> Any:
    """Reserve address space whose pages take memory only once they are written."""
    memory = mmap.mmap(-1, count, access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, np.uint8)


class Fused:
    """The fast backend. All pieces of one call have the same dtype.

    Each chunk has a slot for its log with room for a copy, of which it touches what it needs.
    """

    def __init__(self) -> None:
        self._addresses: list[int] = []
        self._rows, self._lengths = np.empty((0, 5), np.int64), np.empty(0, np.int64)
        self._slots, self._scratch = np.empty(0, np.uint8), np.empty((0, 0), np.uint8)

    def reserve(self, pieces: list[Piece], work: Pass) -> None:
        itemsize, lanes = pieces[0].tensor.itemsize, _lanes()
        self._lay_out(pieces, itemsize)
        if work.logged and not len(self._slots):
            # Vector loads may run a register's width past the end of the last log.
            self._slots = _lazy_bytes(sum(piece.tensor.nbytes + 8 for piece in pieces) + 64)
        if len(self._scratch) < lanes:
            self._scratch = _lazy_bytes(lanes * _CHUNK * (itemsize + 2)).reshape(lanes, -1)

    def run(self, pieces: list[Piece], work: Pass) -> None:
        self.reserve(pieces, work)
        dtype, threads, lanes = pieces[0].tensor.dtype, torch.get_num_threads(), _lanes()
        likes = (
            np.empty(0, _WORDS[dtype]),
            np.empty(0, np.int64 if dtype.itemsize == 8 else np.int32),
        )
        packed = _pack_work(work, dtype, pieces[-1].number + 1)
        busy = packed[0][1].any(1) | packed[1][1].any(1) | (packed[3] != 1)
        chosen = busy[self._rows[:, 2]]
        lengths = self._lengths[chosen]
        arguments = self._rows[chosen], likes, packed, (self._slots, lengths, self._scratch), lanes
        if lanes == 1:
            kernel.run_serial(*arguments)
        else:
            with _POOL, start_method_kept():
                previous = numba.get_num_threads()
                numba.set_num_threads(lanes)
                kernel.run_parallel(*arguments)
                numba.set_num_threads(previous)
            # Starting numba's OpenMP pool resets the thread count that torch shares.
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)
        self._lengths[chosen] = lengths
        torch.autograd.graph.increment_version([p.tensor for p in pieces if busy[p.number]])

    def _lay_out(self, pieces: list[Piece], itemsize: int) -> None:
        addresses = [piece.tensor.data_ptr() for piece in pieces]
        if addresses == self._addresses:
            return
        rows, slot = [], 0
        for address, (number, tensor, start) in zip(addresses, pieces):
            for at in range(0, tensor.numel(), _CHUNK):
                length = min(_CHUNK, tensor.numel() - at)
                rows.append((address + at * itemsize, length, number, start + at, slot))
                slot += -(-length * itemsize // 8) * 8
        if len(rows) != len(self._rows) or slot + 64 > len(self._slots) > 0:
            self._lengths, self._slots = np.zeros(len(rows), np.int64), self._slots[:0]
        self._addresses, self._rows = addresses, np.array(rows, np.int64).reshape(-1, 5)


def _pack_work(work: Pass, dtype: torch.dtype, count: int) -> Any:
    real = np.float64 if dtype == torch.float64 else np.float32

    def pack(shift: Shift | None) -> Any:
        keys, sizes, table = shift or ([], [[]] * count, None)
        quantiles = np.empty(0, np.float32) if table is None else table.numpy()
        return np.array(keys, np.int64), np.array(sizes[:count], real), quantiles

    keeps = np.array(work.keep[:count] if work.keep else [1.0] * count, real)
    rounding = np.int64(work.rounding or 0), work.rounding is not None
    return pack(work.undo), pack(work.add), work.logged, keeps, rounding
