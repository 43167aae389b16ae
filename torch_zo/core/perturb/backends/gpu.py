"""Hands CUDA and ROCm tensors to the Triton kernel: one launch for all those of a dtype."""

import struct
from contextlib import nullcontext
from itertools import accumulate
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from . import gpu_kernel as kernel
from .gpu_words import HELD, INTERPRETED
from .passes import Pass, Piece, Shift
from .rounding import BITS
from .scratch import Scratch

FLOATS = {
    torch.float64: tl.float64,
    torch.float32: tl.float32,
    torch.float16: tl.float16,
    torch.bfloat16: tl.bfloat16,
}
# A fused multiply-add would round differently from the other backends.
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}
# Chosen: with 80 registers a thread, six blocks share a multiprocessor. Tables and 64-bit floats
# need more, and HIP has no such option.
_LEAN = OPTIONS if torch.version.hip else OPTIONS | {"maxnreg": 80}
# Each of the 128 threads holds 32 elements.
BLOCK = 4096
# HIP takes a grid of fewer than 2³² threads, and a block there has 256.
_MOST_BLOCKS = 1 << 22


def serves(tensor: Tensor) -> bool:
    """True if the kernel can work on this memory."""
    return tensor.dtype in FLOATS and len(_axes(tensor)) == 5


def _axes(tensor: Tensor) -> list[int]:
    """Return the tensor's axes for the kernel, with those that are adjacent in memory merged."""
    if tensor.is_contiguous():
        return [0] * 5
    sizes, strides = [1], [0]
    for size, stride in zip(tensor.shape, tensor.stride()):
        if sizes[-1] == 1 or strides[-1] == size * stride:
            sizes[-1], strides[-1] = sizes[-1] * size, stride
        elif size > 1:
            sizes.append(size)
            strides.append(stride)
    padding = [1] * (3 - len(sizes))
    return (padding + sizes)[1:] + padding + strides


class Fused:
    """The GPU backend. All pieces of one call have the same device and dtype.

    The host waits once in a logged pass, to learn whether the log fitted.
    """

    _pool: Tensor

    def __init__(self) -> None:
        self._spans: list[tuple[int, int]] = []
        self._probe: Shift | None = None  # where the blocks that are away stand
        self._used = 0

    def reserve(self, pieces: list[Piece], work: Pass) -> None:
        spans = [(piece.start % HELD.value, piece.tensor.numel()) for piece in pieces]
        if spans != self._spans:
            self._lay_out(spans, pieces[0].tensor)
        terms = len(work.add.keys) if work.add else 0
        length = kernel.KEYS.value + terms + len(pieces) * (kernel.SIZES.value + terms)
        self._scratch.reserve(["numbers"], length, 8)
        self._scratch.reserve(["masks"], work.logged * len(self._owners) * BLOCK // HELD.value, 4)
        self._table(work.add)

    def run(self, pieces: list[Piece], work: Pass) -> None:
        self.reserve(pieces, work)
        while (used := self._launch(pieces, work)) > len(self._pool):
            self._launch(pieces, Pass())
            wanted = min(used + used // 8, sum(count for _, count in self._spans))
            self._pool = self._no_pool  # The old one goes first.
            with torch.inference_mode(False):
                self._pool = self._pool.new_empty(wanted)

    @torch.inference_mode(False)
    def _lay_out(self, spans: list[tuple[int, int]], like: Tensor) -> None:
        counts, device = [-(-sum(span) // BLOCK) for span in spans], like.device
        owners = torch.repeat_interleave(torch.tensor(counts, dtype=torch.int32, device="cpu"))
        self._spans, self._firsts = [], [0, *accumulate(counts)]
        self._scratch, self._owners = Scratch(device), owners.to(device)
        self._slots = torch.zeros(len(owners), kernel.SLOT.value, dtype=torch.int64, device=device)
        self._pool = self._no_pool = torch.empty(1, dtype=BITS[like.itemsize], device=device)
        self._no_table = torch.empty(1, dtype=torch.float32, device=device)
        self._spans = spans

    def _table(self, shift: Shift | None) -> Tensor:
        table = None if shift is None else shift.table
        return self._no_table if table is None else self._scratch.constant(table)

    def _launch(self, pieces: list[Piece], work: Pass) -> int:
        """Returns the words that the log needs."""
        packed = torch.frombuffer(self._packed(pieces, work), dtype=torch.int64)
        numbers = self._scratch("numbers", len(packed), torch.int64)
        numbers.copy_(packed, non_blocking=True)  # Pinning it could fail for lack of memory.
        log = self._slots, self._scratch("masks", 1, torch.int32), self._pool
        tables, like = [*map(self._table, (self._probe, work.add))], pieces[0].tensor
        tabled = any(table is not self._no_table for table in tables)
        options = OPTIONS if tabled or like.itemsize > 4 else _LEAN
        with _running_on(like.device):
            for earlier in range(0, len(self._owners), _MOST_BLOCKS):
                launch = kernel.run_pass[(min(len(self._owners) - earlier, _MOST_BLOCKS),)]
                arguments = numbers, self._owners, *log, *tables, earlier
                launch(*arguments, FLOATS[like.dtype], BLOCK, work.logged, tabled, **options)
        self._probe = work.add if work.logged else None
        torch.autograd.graph.increment_version([piece.tensor for piece in pieces])
        self._used = int(numbers[kernel.USED.value]) if work.logged else 0
        return self._used

    def _packed(self, pieces: list[Piece], work: Pass) -> bytearray:
        undo, add = self._probe, work.add
        keys = add.keys if add else []
        tabled = [shift is not None and shift.table is not None for shift in (add, undo)]
        header = [self._used, len(self._pool), len(keys), tabled[0]]
        header += [work.rounding is not None, work.rounding or 0]
        header += [undo.keys[0] if undo else 0, tabled[1], *keys]
        packed, row = bytearray(struct.pack(f"{len(header)}q", *header)), f"6q2d5q{len(keys)}d"
        for (number, x, start), first in zip(pieces, self._firsts):
            sizes, keep = add.sizes[number] if add else [], work.keep[number] if work.keep else 1.0
            place = x.data_ptr(), x.numel(), number, start, first, any(sizes) or keep != 1
            back = undo.sizes[number][0] if undo else 0.0
            packed += struct.pack(row, *place, keep, back, *_axes(x), *sizes)
        return packed


def _running_on(device: torch.device) -> Any:
    if (device.type == "cpu") != INTERPRETED.value:
        raise RuntimeError("TRITON_INTERPRET is set, and the interpreter cannot reach a GPU")
    return nullcontext() if INTERPRETED.value else torch.cuda.device(device)
