"""Passes written in torch ops, for any device and any strides."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from . import noise
from .passes import Pass, Piece, Shift
from .rounding import HALF_DTYPES, bits, round_randomly

# Chunks fit a CPU's cache. Elsewhere they are large, as each logged one costs a synchronisation.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 18, 1 << 24
_ROW = 256


def chunks(tensor: Tensor, start: int = 0) -> Iterator[tuple[Tensor, int]]:
    """Views of bounded size that cover `tensor` in row-major order, with their first indices."""
    limit = _CPU_CHUNK if tensor.device.type == "cpu" else _DEVICE_CHUNK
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


class TorchOps:
    """The portable backend."""

    def __init__(self) -> None:
        self._log: dict[Any, Any] = {}

    def run(self, pieces: list[Piece], work: Pass) -> None:
        for number, tensor, first in pieces:
            undo, add = (s if s and any(s.sizes[number]) else None for s in work[:2])
            keep = work.keep[number] if work.keep else 1.0
            if undo or add or keep != 1:
                for view, start in chunks(tensor, first):
                    flat = view.reshape(-1)
                    self._chunk(flat, number, start, work._replace(undo=undo, add=add), keep)
                    if flat.data_ptr() != view.data_ptr():
                        view.copy_(flat.view(view.shape))

    def _chunk(self, x: Tensor, number: int, start: int, work: Pass, keep: float) -> None:
        drawn: dict[Any, Tensor] = {}
        if work.undo:
            _take_back(
                x, _delta(work.undo, number, start, x, drawn), self._log.pop((number, start))
            )
        if not work.add and keep == 1:
            return
        delta = _delta(work.add, number, start, x, drawn) if work.add else 0.0
        if work.logged:
            assert isinstance(delta, Tensor)
            self._log[number, start] = _add_logged(x, delta)
        elif x.dtype not in HALF_DTYPES:
            (x if keep == 1 else x.mul_(keep)).add_(delta)
        else:
            exact = x.float().mul_(keep).add_(delta)
            if work.rounding is not None:
                exact = round_randomly(exact, x.dtype, noise.fold(work.rounding, number), start)
            x.copy_(exact)


def _delta(shift: Shift, number: int, start: int, x: Tensor, drawn: dict[Any, Tensor]) -> Tensor:
    """The chunk's displacement. `drawn` keeps the latest noise, which the next term may share."""
    dtype = torch.promote_types(x.dtype, torch.float32)
    total = None
    for key, size in zip(shift.keys, shift.sizes[number]):
        if size:
            name = key, id(shift.table)
            if name not in drawn:
                drawn.clear()
                key = noise.fold(key, number)
                drawn[name] = noise.values(key, start, len(x), shift.table, x.device).to(dtype)
            term = drawn[name] * size
            total = term if total is None else total.add_(term)
    assert total is not None
    return total


def _add_logged(x: Tensor, delta: Tensor) -> tuple[Tensor, ...]:
    """Add `delta`, and return the entries that subtracting it would not bring back."""
    moved = (x + delta).to(x.dtype)
    back = (moved - delta).to(x.dtype)
    lost = bits(back).bitwise_xor_(bits(x)).bool().nonzero().squeeze(1)
    # An index is stored as its low byte, plus a count for each row of 256 elements.
    edges = torch.arange(0, len(x) + _ROW, _ROW, device=x.device)
    if len(lost) * (1 + x.element_size()) + 2 * len(edges) >= x.nbytes:
        record: tuple[Tensor, ...] = (x.clone(),)
    else:
        counts = torch.searchsorted(lost, edges).diff().to(torch.int16)
        record = x.index_select(0, lost), lost.to(torch.uint8), counts
    x.copy_(moved)
    return record


def _take_back(x: Tensor, delta: Tensor, record: tuple[Tensor, ...]) -> None:
    if len(record) == 1:
        x.copy_(record[0])
        return
    saved, columns, counts = record
    rows = torch.repeat_interleave(counts.long(), output_size=len(saved))
    x.copy_(x - delta) if x.dtype in HALF_DTYPES else x.sub_(delta)
    x.index_copy_(0, rows.mul_(_ROW).add_(columns), saved)
