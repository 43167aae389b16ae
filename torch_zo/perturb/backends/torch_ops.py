"""Passes written in torch ops, for any device and any strides."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...directions import noise
from . import chunk_noise, undo
from .passes import LONGEST, Pass, Piece, Shift
from .rounding import HALF_DTYPES, round_randomly
from .scratch import Scratch

# Chunks fit a CPU's cache. Elsewhere they are large, as each logged one costs a synchronisation.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 19, 1 << 24
# Chunks draw their signs together until they hold this many elements.
_BATCH = 1 << 22
# The log of a chunk this short, such as a bias, is a copy.
_SHORT = 4096


def chunks(tensor: Tensor, start: int = 0) -> Iterator[tuple[Tensor, int]]:
    """Views of bounded size that cover `tensor` in row-major order, with their first indices."""
    limit = _CPU_CHUNK if tensor.device.type == "cpu" else _DEVICE_CHUNK
    if tensor.dtype in HALF_DTYPES:  # Their temporaries are twice their size.
        limit //= 2
    if tensor.is_contiguous():
        tensor = tensor.view(-1)
    if tensor.numel() <= limit:
        if tensor.numel():
            yield tensor, start
        return
    row = tensor[0].numel()
    for part in tensor.split(limit // row) if row <= limit else tensor.unbind():
        yield from chunks(part, start)
        start += part.numel()


class _Batch:
    """Chunks on one device, and their noise."""

    def __init__(self, scratch: Scratch) -> None:
        self.scratch, self.size = scratch, 0
        self.chunks: list[Piece] = []
        self._words: dict[int, list[Tensor]] = {}
        self._latest: tuple[Any, Any] = None, None

    def displacement(self, shift: Shift, at: int, dtype: torch.dtype) -> tuple[Tensor, float]:
        """That of chunk `at`, as a tensor and a factor whose product has no rounding error."""
        number, view, _ = self.chunks[at]
        terms = [(key, size) for key, size in zip(shift.keys, shift.sizes[number]) if size]
        if shift.table is None and len(terms) == 1:
            return self._noise(terms[0][0], None, at).to(dtype), terms[0][1]
        total = self.scratch("delta", view.numel(), dtype)
        for j, (key, size) in enumerate(terms):
            values = self._noise(key, shift.table, at).to(dtype)
            if j == 0:
                torch.mul(values, size, out=total)
            elif shift.table is None:
                total.add_(values, alpha=size)
            else:  # A fused multiply-add would round differently from the kernel.
                total.add_(torch.mul(values, size, out=self.scratch("spare", len(total), dtype)))
        return total, 1.0

    def _noise(self, key: int, table: Tensor | None, at: int) -> Tensor:
        """An undo and the add after it often share their noise, so the latest is kept."""
        number, view, start = self.chunks[at]
        name, count = (key, id(table), at), view.numel()
        if self._latest[0] == name:
            return self._latest[1]
        if table is not None:
            values = chunk_noise.entries(noise.fold(key, number), start, count, table, self.scratch)
        else:
            if key not in self._words:
                spans = [
                    (noise.fold(key, c.number), c.start, c.tensor.numel()) for c in self.chunks
                ]
                self._words[key] = chunk_noise.sign_words(spans, view.device)
            values = chunk_noise.signs(self._words[key][at], start, count, self.scratch)
        self._latest = name, values
        return values


def _batches(pieces: list[Piece], kept: Scratch) -> Iterator[_Batch]:
    for device in dict.fromkeys(piece.tensor.device for piece in pieces):
        batch = _Batch(kept if device == kept.device else Scratch(device))
        for number, tensor, first in pieces:
            for view, start in chunks(tensor, first) if tensor.device == device else ():
                if batch.size >= _BATCH:
                    yield batch
                    batch = _Batch(batch.scratch)
                batch.chunks.append(Piece(number, view, start))
                batch.size += view.numel()
        yield batch


class TorchOps:
    """The portable backend."""

    def __init__(self) -> None:
        self._log: dict[tuple[int, int], undo.Record] = {}
        # A CPU would fault fresh pages in on every pass; an accelerator needs the room back.
        self._scratch = Scratch(torch.device("cpu"))

    def run(self, pieces: list[Piece], work: Pass) -> None:
        own = {piece.number: _own_part(work, piece.number) for piece in pieces}
        busy = [piece for piece in pieces if own[piece.number] != Pass()]
        for batch in _batches(busy, self._scratch):
            for at, (number, view, _) in enumerate(batch.chunks):
                flat = view.reshape(-1)
                self._chunk(flat, batch, at, own[number])
                if flat.data_ptr() != view.data_ptr():
                    view.copy_(flat.view(view.shape))

    def _chunk(self, x: Tensor, batch: _Batch, at: int, work: Pass) -> None:
        (number, _, start), scratch = batch.chunks[at], batch.scratch
        if work.undo:
            record = self._log.pop((number, start))
            _take_back(x, record, batch, at, work.undo)
        if not (work.add or work.keep):
            return
        wide = _widen(x, scratch)
        if work.keep:
            wide.mul_(work.keep[number])
        if work.add:
            delta, factor = batch.displacement(work.add, at, wide.dtype)
            if work.logged:
                if not (work.undo and _reach(work.undo, number) == _reach(work.add, number)):
                    record = _record(x, wide, delta, work.add, number, scratch)
                self._log[number, start] = record
            wide.add_(delta, alpha=factor)
        if x.dtype in HALF_DTYPES and work.rounding is not None:
            round_randomly(wide, x.dtype, noise.fold(work.rounding, number), start, scratch)
        x.copy_(wide)


def _take_back(x: Tensor, record: undo.Record, batch: _Batch, at: int, probe: Shift) -> None:
    if record.low is None:
        x.copy_(record.whole)
        return
    wide = _widen(x, batch.scratch)
    delta, factor = batch.displacement(probe, at, wide.dtype)
    x.copy_(wide.sub_(delta, alpha=factor))
    undo.repair(x, record, batch.scratch)


def _own_part(work: Pass, number: int) -> Pass:
    """`work` without the terms that leave this parameter as it is."""
    back, add = (shift if shift and any(shift.sizes[number]) else None for shift in work[:2])
    keep = work.keep if work.keep and work.keep[number] != 1 else None
    return Pass(back, add, work.logged, keep, work.rounding) if back or add or keep else Pass()


def _widen(x: Tensor, scratch: Scratch) -> Tensor:
    """`x` itself, or a float32 copy of 16-bit weights."""
    return scratch("wide", x.numel(), torch.float32).copy_(x) if x.dtype in HALF_DTYPES else x


def _reach(probe: Shift, number: int) -> Any:
    """Equal for probes that move each element equally far."""
    (key,), (size,) = probe.keys, probe.sizes[number]
    return abs(size), None if probe.table is None else (key, id(probe.table))


def _record(
    x: Tensor, wide: Tensor, delta: Tensor, probe: Shift, number: int, scratch: Scratch
) -> undo.Record:
    size, info = abs(probe.sizes[number][0]), torch.finfo(x.dtype)
    if x.numel() <= _SHORT or LONGEST * size >= info.max * info.eps / 4:  # The move may overflow.
        return undo.Record(x.clone())
    if probe.table is None:
        return undo.record(x, wide, -size, scratch)
    inward = torch.copysign(delta, -1.0, out=scratch("inward", x.numel(), delta.dtype))
    return undo.record(x, wide, inward, scratch)
