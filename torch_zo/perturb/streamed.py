"""Parameters changed in place, with directions remade from their keys on every pass."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..directions import Directions, noise
from . import shards
from .backends.passes import LONGEST, Backend, Pass, Piece, Shift
from .backends.rounding import HALF_DTYPES, round_randomly
from .backends.torch_ops import TorchOps, chunks
from .interrupts import uninterrupted
from .space import SMALL, Bounds, Descent, Space, UpdateOverflow


class Stream(NamedTuple):
    """A direction: the noise of `key`, times a scale for each parameter."""

    key: int
    scales: list[float]
    table: Tensor | None


@cache
def fused_module() -> ModuleType | None:
    """The numba backend, if it is installed."""
    try:
        from .backends import fused
    except ImportError:
        return None
    return fused


def _combine(terms: list[tuple[Stream, Sequence[float]]]) -> Shift:
    """Σ stream · (a size per parameter), with terms of one key merged."""
    columns: dict[int, list[float]] = {}
    for stream, sizes in terms:
        column = columns.get(stream.key, [0.0] * len(sizes))
        columns[stream.key] = [c + a * b for c, a, b in zip(column, stream.scales, sizes)]
    return Shift(list(columns), [list(row) for row in zip(*columns.values())], terms[0][0].table)


class StreamedSpace(Space):
    """For large models: no direction and no copy of the weights is ever held."""

    def __init__(self, params: list[Tensor], owners: list[int], exact: bool) -> None:
        super().__init__(params, owners)
        self.exact = exact
        self._backends: dict[Any, Backend] = {}
        self._at: tuple[Stream, list[float]] | None = None
        self._descent: Descent | None = None

    def begin(self, seed: int, step: int, bounds: list[Bounds]) -> None:
        super().begin(seed, step, bounds)
        self._tensors = [shards.local(p) for p in self.params] if self.sharded else self.params
        self._shares: dict[Any, list[Piece]] | None = None

    def draw(self, directions: Directions, count: int, first: int = 0) -> list[Stream]:
        ones, table = [1.0] * len(self.params), directions.table()
        table = None if table is None else table.to(self.device)
        return [Stream(self.key(sample), ones, table) for sample in range(first, first + count)]

    def widen(self, directions: list[Stream], widths: Sequence[float]) -> list[Stream]:
        return [
            stream._replace(scales=[s * widths[g] for s, g in zip(stream.scales, self.owners)])
            for stream in directions
        ]

    def squares(self) -> list[float]:
        self.restore()
        totals = [self.zeros() for _ in self._tensors]
        for total, tensor in zip(totals, self._tensors):
            for view, _ in chunks(tensor):
                total += view.to(self.dtype).square().sum().to(self.device)
        return torch.stack(totals).tolist()

    def visit(self, direction: Stream | None, size: float) -> None:
        self._move([] if direction is None else [(direction, [size] * len(self.params))], True)

    def descend(self, descent: Descent) -> None:
        reach = sum(abs(w) * max(d.scales) for w, d in zip(descent.weights, descent.directions))
        reach *= LONGEST / min(descent.widths)
        if not reach * max(map(abs, descent.rates)) < self.largest:
            raise UpdateOverflow
        self._descent = descent

    @uninterrupted()
    def commit(self) -> None:
        descent, self._descent = self._descent, None
        if descent is None:
            self.restore()
            return
        heavy = [descent.momenta[g] != 0 for g in self.owners]
        rates = [0.0 if h else descent.rates[g] for h, g in zip(heavy, self.owners)]
        keep = [1 - rate * descent.decays[g] for rate, g in zip(rates, self.owners)]
        self._move(self._gradient(descent, [-rate for rate in rates]), False, keep)
        if any(heavy):
            self._apply_momentum(descent, heavy)
        if any(self.bounds):
            self._clamp()
        torch.clear_autocast_cache()

    def restore(self) -> None:
        self._descent = None
        self._move([], True)

    def _share_out(self, tensors: list[Tensor]) -> dict[Any, list[Piece]]:
        """The pieces by backend: their dtype for the fused kernel, None for torch ops."""
        fused = fused_module() if self.size > SMALL else None
        shares: dict[Any, list[Piece]] = {}
        for number, (tensor, start) in enumerate(zip(tensors, self.starts)):
            kind = tensor.dtype if fused and fused.serves(tensor) else None
            shares.setdefault(kind, []).append(Piece(number, tensor, start))
        return shares

    def _gradient(self, descent: Descent, factors: list[float]) -> list[Any]:
        scales = [factor / descent.widths[g] for factor, g in zip(factors, self.owners)]
        pairs = zip(descent.directions, descent.weights)
        return [(stream, [weight * scale for scale in scales]) for stream, weight in pairs]

    def _move(self, terms: list[Any], probe: bool, keep: list[float] | None = None) -> None:
        """Leave the current probe and add `terms` in one pass."""
        undo, added = None, terms
        if self._at is not None and self.exact:
            undo = _combine([self._at])
        elif self._at is not None:
            stream, sizes = self._at
            if terms and terms[0][0].table is not stream.table:
                self._move([], True)
            else:
                added = [(stream, [-size for size in sizes]), *terms]
        if undo is None and not added:
            return
        logged = probe and self.exact and bool(terms)
        rounding = None if probe else self.key(noise.ROUNDING)
        work = Pass(undo, _combine(added) if added else None, logged, keep, rounding)
        if self._shares is None:
            self._shares = self._share_out(self._tensors)
        with uninterrupted():
            for kind, pieces in self._shares.items():
                if kind not in self._backends:
                    self._backends[kind] = _backend(kind)
                self._backends[kind].run(pieces, work)
            self._at = terms[0] if probe and terms else None
            torch.clear_autocast_cache()

    def _apply_momentum(self, descent: Descent, heavy: list[bool]) -> None:
        buffers = [shards.local(b) if h else self.zeros(0) for b, h in zip(descent.buffers, heavy)]
        gradient = _combine(self._gradient(descent, [float(h) for h in heavy]))
        work = Pass(add=gradient, keep=[descent.momenta[g] or 1.0 for g in self.owners])
        for kind, pieces in self._share_out(buffers).items():
            _backend(kind).run(pieces, work)
        for i, (tensor, buffer, group) in enumerate(zip(self._tensors, buffers, self.owners)):
            key = noise.fold(self.key(noise.ROUNDING), i)
            for view, start in chunks(tensor) if heavy[i] else ():
                velocity = buffer.view(-1)[start : start + view.numel()]
                if descent.decays[group]:
                    velocity.add_(view.reshape(-1), alpha=descent.decays[group])
                if descent.rates[group]:
                    moved = torch.add(view.reshape(-1), velocity, alpha=-descent.rates[group])
                    if tensor.dtype in HALF_DTYPES:
                        at = self.starts[i] + start
                        moved = round_randomly(moved.float(), tensor.dtype, key, at)
                    view.copy_(moved.view(view.shape))

    def _clamp(self) -> None:
        for i, (p, tensor) in enumerate(zip(self.params, self._tensors)):
            limits = self.limits(i)
            if tensor.numel() and any(limit is not None for limit in limits):
                if shards.is_sharded(p):
                    row = self.starts[i] // tensor[0].numel()
                    rows = slice(row, row + len(tensor))
                    limits = [None if b is None else b.expand(p.shape)[rows] for b in limits]
                tensor.clamp_(*limits)


def _backend(kind: Any) -> Backend:
    fused = None if kind is None else fused_module()
    return fused.Fused() if fused else TorchOps()
