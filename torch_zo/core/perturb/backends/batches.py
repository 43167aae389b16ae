"""Goes through pieces a chunk at a time with torch ops, in memory that was reserved for it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ....directions import noise
from . import chunk_noise
from .passes import Piece, Shift
from .rounding import HALF_DTYPES, ROUNDING_SCRATCH, round_randomly
from .scratch import Scratch

# Chunks fit a CPU's cache. Elsewhere they are larger, as each logged one costs a synchronisation.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 19, 1 << 22
# Chunks draw their signs together until they hold this many elements, for this many directions.
_BATCH, _KEPT_KEYS = 1 << 22, 16


def chunks(tensor: Tensor, start: int = 0, parts: int = 1) -> Iterator[tuple[Tensor, int]]:
    """Yield small views that cover `tensor` in row-major order, each with its first index."""
    limit = _limit(tensor, parts)
    if tensor.is_contiguous():
        tensor = tensor.view(-1)
    if tensor.numel() <= limit:
        if tensor.numel():
            yield tensor, start
        return
    row = tensor[0].numel()
    for part in tensor.split(limit // row) if row <= limit else tensor.unbind():
        yield from chunks(part, start, parts)
        start += part.numel()


def _limit(tensor: Tensor, parts: int) -> int:
    limit = (_CPU_CHUNK if tensor.device.type == "cpu" else _DEVICE_CHUNK) // parts
    return limit // 2 if tensor.dtype in HALF_DTYPES else limit  # Theirs are widened.


class Batch:
    """Chunks on one device, and their noise."""

    def __init__(self, scratch: Scratch) -> None:
        self.scratch, self.size = scratch, 0
        self.chunks: list[Piece] = []
        self._words: dict[int, list[Tensor]] = {}
        self._latest: tuple[Any, Any] = None, None

    def flat(self, at: int) -> Tensor:
        """Return chunk `at` as a vector. If that is a copy, `store` writes it back."""
        view = self.chunks[at].tensor
        if view.is_contiguous():
            return view.view(-1)
        return self.scratch("flat", view.numel(), view.dtype).view(view.shape).copy_(view).view(-1)

    def widen(self, x: Tensor) -> Tensor:
        """Return `x` itself, or a float32 copy of 16-bit weights."""
        if x.dtype not in HALF_DTYPES:
            return x
        return self.scratch("wide", x.numel(), torch.float32).copy_(x)

    def store(self, at: int, values: Tensor, rounding: int | None = None) -> None:
        """Write flat `values` to the chunk. With a key, 16 bits are rounded stochastically."""
        number, view, start = self.chunks[at]
        if view.dtype in HALF_DTYPES and rounding is not None:
            round_randomly(values, view.dtype, noise.fold(rounding, number), start, self.scratch)
            self._latest = None, None  # Its draws took the place of the noise.
        view.copy_(values.view(view.shape))

    def displacement(self, shift: Shift, at: int, dtype: torch.dtype) -> tuple[Tensor, float]:
        """Return chunk `at`'s displacement, as a tensor and a factor with an exact product."""
        number, view, _ = self.chunks[at]
        terms = [(key, size) for key, size in zip(shift.keys, shift.sizes[number]) if size]
        if shift.table is None and len(terms) == 1:
            return self._noise(terms[0][0], None, at, dtype), terms[0][1]
        total = self.scratch("delta", view.numel(), dtype)
        for j, (key, size) in enumerate(terms):
            values = self._noise(key, shift.table, at, dtype)
            if j == 0:
                torch.mul(values, size, out=total)
            elif shift.table is None:
                total.add_(values, alpha=size)
            else:  # A fused multiply-add would round differently from the kernels.
                total.add_(torch.mul(values, size, out=self.scratch("spare", len(total), dtype)))
        return total if terms else total.zero_(), 1.0

    def _noise(self, key: int, table: Tensor | None, at: int, dtype: torch.dtype) -> Tensor:
        """Return a chunk's noise.

        The latest is kept, since an undo and the add after it often share theirs.
        """
        (number, view, start), scratch = self.chunks[at], self.scratch
        name, count = (key, id(table), at), view.numel()
        if self._latest[0] == name:
            return self._latest[1]
        if table is not None:
            values = chunk_noise.entries(noise.fold(key, number), start, count, table, scratch)
        else:
            values = chunk_noise.signs(self._sign_words(key, at), start, count, scratch)
        if values.dtype != dtype:
            values = scratch("cast", count, dtype).copy_(values)
        self._latest = name, values
        return values

    def _sign_words(self, key: int, at: int) -> Tensor:
        if key in self._words:
            return self._words[key][at]
        slot = len(self._words)
        some = self.chunks if slot < _KEPT_KEYS else self.chunks[at : at + 1]
        spans = [(noise.fold(key, c.number), c.start, c.tensor.numel()) for c in some]
        words = chunk_noise.sign_words(spans, f"words {slot}", self.scratch)
        if slot == _KEPT_KEYS:
            return words[0]
        self._words[key] = words
        return words[at]


class Workspace:
    """The scratch of each device. With several `parts`, chunks are that many times shorter."""

    def __init__(self, parts: int = 1) -> None:
        self._parts = parts
        self._scratches: dict[torch.device, Scratch] = {}

    def scratch(self, device: torch.device) -> Scratch:
        """Return the scratch buffers of one device."""
        if device not in self._scratches:
            self._scratches[device] = Scratch(device)
        return self._scratches[device]

    def reserve(self, pieces: list[Piece], shifts: list[Shift], *more: str) -> list[Scratch]:
        """Make room for all that a batch does with these shifts, and for `more` buffers."""
        tables = [shift.table for shift in shifts if shift.table is not None]
        keys = sum(len(shift.keys) for shift in shifts if shift.table is None)
        slots = [f"words {slot}" for slot in range(min(keys, _KEPT_KEYS + 1))]
        devices = dict.fromkeys(piece.tensor.device for piece in pieces)
        for device in devices:
            own = [piece.tensor for piece in pieces if piece.tensor.device == device]
            scratch, names = self.scratch(device), {*ROUNDING_SCRATCH, "delta", *more}
            longest = max(min(x.numel(), _limit(x, self._parts)) for x in own)
            names |= {"wide" for x in own if x.dtype in HALF_DTYPES}
            names |= {"cast" for x in own if x.dtype == torch.float64}
            names |= {"flat" for x in own if not x.is_contiguous()}
            scratch.reserve(names, longest, 8 if "cast" in names else 4)
            count = sum(1 for x in own for _ in chunks(x, 0, self._parts))
            words = min(sum(x.numel() for x in own), _BATCH + longest) // 64 + 2 * count
            scratch.reserve(["ramp", *slots] if slots else [], words, 8)
            for constant in (*chunk_noise.CONSTANTS, *tables):
                scratch.constant(constant)
        return [self.scratch(device) for device in devices]

    def each(self, pieces: list[Piece]) -> Iterator[tuple[Batch, int]]:
        """Yield every chunk, as its batch and its place there."""
        for batch in self._batches(pieces):
            for at in range(len(batch.chunks)):
                yield batch, at

    def _batches(self, pieces: list[Piece]) -> Iterator[Batch]:
        for device in dict.fromkeys(piece.tensor.device for piece in pieces):
            batch = Batch(self.scratch(device))
            for number, tensor, first in (p for p in pieces if p.tensor.device == device):
                for view, start in chunks(tensor, first, self._parts):
                    if batch.size >= _BATCH:
                        yield batch
                        batch = Batch(batch.scratch)
                    batch.chunks.append(Piece(number, view, start))
                    batch.size += view.numel()
            yield batch
