"""Passes written in torch ops, for any device and any strides."""

from typing import Any

import torch
from torch import Tensor

from . import undo
from .batches import Batch, Workspace
from .passes import LONGEST, Pass, Piece, Shift
from .scratch import Scratch

# The log of a chunk this short, such as a bias, is a copy.
_SHORT = 4096


class TorchOps:
    """The portable backend.

    Only making a log allocates. That can fail at any chunk, so each remembers its own probe.
    """

    def __init__(self) -> None:
        self._log: dict[tuple[int, int], undo.Record] = {}
        self._probes: dict[tuple[int, int], Shift] = {}
        self._workspace = Workspace()

    def reserve(self, pieces: list[Piece], work: Pass) -> None:
        shifts = [shift for shift in (work.undo, work.add) if shift]
        for scratch in self._workspace.reserve(pieces, shifts):
            for constant in undo.TO_TOP.values() if work.logged else ():
                scratch.constant(constant)

    def run(self, pieces: list[Piece], work: Pass) -> None:
        own = {piece.number: _own_part(work, piece.number) for piece in pieces}
        away = {number for number, _ in self._log}
        busy = [piece for piece in pieces if piece.number in away or own[piece.number] != Pass()]
        for batch, at in self._workspace.each(busy):
            self._chunk(batch, at, own[batch.chunks[at].number])

    def _chunk(self, batch: Batch, at: int, work: Pass) -> None:
        (number, _, start), x, reach = batch.chunks[at], batch.flat(at), None
        place = number, start
        if place in self._log:
            _take_back(x, self._log[place], batch, at, self._probes[place])
            record, reach = self._log.pop(place), _reach(self._probes.pop(place), number)
        if not (work.add or work.keep):
            return
        wide = batch.widen(x)
        if work.keep:
            wide.mul_(work.keep[number])
        if work.add:
            delta, factor = batch.displacement(work.add, at, wide.dtype)
            if work.logged:
                if reach != _reach(work.add, number):
                    record = _record(x, wide, delta, work.add, number, batch.scratch)
                self._log[place], self._probes[place] = record, work.add
            wide.add_(delta, alpha=factor)
        batch.store(at, wide, work.rounding)


def _take_back(x: Tensor, record: undo.Record, batch: Batch, at: int, probe: Shift) -> None:
    if record.low is None:
        x.copy_(record.whole)
    else:
        wide = batch.widen(x)
        delta, factor = batch.displacement(probe, at, wide.dtype)
        x.copy_(wide.sub_(delta, alpha=factor))
        undo.repair(x, record, batch.scratch)
    batch.store(at, x)


def _own_part(work: Pass, number: int) -> Pass:
    """Return what `work` adds to this parameter, without the terms that leave it as it is."""
    add = work.add if work.add and any(work.add.sizes[number]) else None
    keep = work.keep if work.keep and work.keep[number] != 1 else None
    return Pass(None, add, work.logged, keep, work.rounding) if add or keep else Pass()


def _reach(probe: Shift, number: int) -> Any:
    """Return a key that is equal for probes that move each element equally far."""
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
