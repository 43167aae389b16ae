"""Hands contiguous CPU tensors to the numba kernel."""

import mmap
import os
import platform
import threading
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding
from torch import Tensor

from . import kernel
from .passes import Pass, Piece, Shift

_CHUNK = 1 << 16
# Chunks per kernel call when a log is written; this bounds the scratch memory.
_BATCH = 32
_WORDS: dict[torch.dtype, Any] = {
    torch.float64: np.int64,
    torch.float32: np.int32,
    torch.bfloat16: np.uint16,
}
if platform.machine().lower() in ("arm64", "aarch64") or binding.get_host_cpu_features().get("f16c"):
    _WORDS[torch.float16] = np.int16
_PROCESS = os.getpid()
# numba's fallback thread pool aborts if two threads enter it at once.
_POOL = threading.Lock()


def serves(tensor: Tensor) -> bool:
    """Whether the kernel can work on this memory."""
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.device.type == "cpu"
    return plain and tensor.dtype in _WORDS and tensor.is_contiguous()


class Fused:
    """The fast backend. All pieces of one call have the same dtype."""

    def __init__(self) -> None:
        self.log: dict[Any, Any] = {}
        self._addresses: list[int] = []
        self._rows = np.empty((0, 4), np.int64)
        self._scratch = np.empty((0, 0), np.uint8)

    def run(self, pieces: list[Piece], work: Pass) -> None:
        dtype = pieces[0].tensor.dtype
        like = np.empty(0, _WORDS[dtype])
        rows = self._chunk_rows(pieces, like.itemsize)
        packed = _pack_work(work, dtype, pieces[-1].number + 1)
        busy = packed[0][1].any(1) | packed[1][1].any(1) | (packed[3] != 1)
        scratch = self._scratch_rows(like.itemsize) if work.logged else None
        batch = _BATCH if work.logged or work.undo else max(1, len(rows))
        threads = torch.get_num_threads()
        lanes = min(threads, numba.config.NUMBA_NUM_THREADS) if os.getpid() == _PROCESS else 1
        run = kernel.run_parallel if lanes > 1 else kernel.run_serial
        with _POOL:
            if lanes > 1:
                previous = numba.get_num_threads()
                numba.set_num_threads(lanes)
            for first in range(0, len(rows), batch):
                some = rows[first : first + batch]
                if busy[some[:, 2]].any():
                    self._batch(run, first, some, like, packed, scratch, lanes)
            if lanes > 1:
                numba.set_num_threads(previous)
                # Starting numba's OpenMP pool resets the thread count that torch shares.
                if torch.get_num_threads() != threads:
                    torch.set_num_threads(threads)
        for piece in pieces:
            if busy[piece.number]:
                torch.autograd.graph.increment_version(piece.tensor)

    def _batch(
        self, run: Any, first: int, rows: Any, like: Any, work: Any, scratch: Any, lanes: int
    ) -> None:
        lengths = np.zeros(len(rows), np.int64)
        old = self.log.pop(first, None) or (np.empty(0, np.uint8), np.zeros(len(rows) + 1, np.int64))
        room = np.empty((len(rows), 0), np.uint8) if scratch is None else scratch
        run(rows, like, work, (*old, room, lengths), lanes)
        if scratch is not None:
            self.log[first] = kernel.pack(scratch, lengths)

    def _chunk_rows(self, pieces: list[Piece], itemsize: int) -> Any:
        addresses = [piece.tensor.data_ptr() for piece in pieces]
        if addresses != self._addresses:
            rows = [
                (address + at * itemsize, min(_CHUNK, tensor.numel() - at), number, start + at)
                for address, (number, tensor, start) in zip(addresses, pieces)
                for at in range(0, tensor.numel(), _CHUNK)
            ]
            self._addresses, self._rows = addresses, np.array(rows, np.int64).reshape(-1, 4)
        return self._rows

    def _scratch_rows(self, itemsize: int) -> Any:
        if not self._scratch.size:
            # Room for the worst case. Mapped pages cost nothing until a log reaches them.
            width = _CHUNK * (itemsize + 1) + 64
            memory = mmap.mmap(-1, _BATCH * width, access=mmap.ACCESS_COPY)
            self._scratch = np.frombuffer(memory, np.uint8).reshape(_BATCH, width)
        return self._scratch


def _pack_work(work: Pass, dtype: torch.dtype, count: int) -> Any:
    real = np.float64 if dtype == torch.float64 else np.float32

    def pack(shift: Shift | None) -> Any:
        keys, sizes, table = shift or ([], [[]] * count, None)
        quantiles = np.empty(0, np.float32) if table is None else table.numpy()
        return np.array(keys, np.int64), np.array(sizes[:count], real), quantiles

    keeps = np.array(work.keep[:count] if work.keep else [1.0] * count, real)
    info = torch.finfo(dtype)
    spacing = np.float32(0 if work.rounding is None else info.eps)
    rounding = np.int64(work.rounding or 0), np.float32(info.tiny), spacing
    return pack(work.undo), pack(work.add), work.logged, keeps, rounding
