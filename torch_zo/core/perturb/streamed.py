"""Parameters changed in place, with directions remade from their keys on every pass."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...directions import Directions, noise
from . import shards, ties
from .backends.batches import Workspace, chunks
from .backends.dispatch import Dispatch
from .backends.passes import LONGEST, Pass, Piece, Shift
from .backends.proof import optional
from .interrupts import uninterrupted
from .space import SMALL, Bounds, Descent, Space, UpdateOverflow

# A part of an update, for which all memory has been allocated.
Write = Callable[[], object]


class Stream(NamedTuple):
    """A direction: the noise of `key`, times a scale for each parameter."""

    key: int
    scales: list[float]
    table: Tensor | None


@cache
def fused_module() -> ModuleType | None:
    """Return the numba backend, if it is installed."""
    with optional("numba"):
        from .backends import fused

        return fused
    return None


@cache
def triton_module() -> ModuleType | None:
    """Return the Triton backend, if it is installed."""
    with optional("Triton"):
        from .backends import gpu

        return gpu
    return None


def _kernels(large: bool, device: str) -> ModuleType | None:
    if device == "cuda":  # ROCm goes by that name too.
        return triton_module()
    return fused_module() if large and device == "cpu" else None


def combine(terms: list[tuple[Stream, Sequence[float]]]) -> Shift:
    """Return Σ stream · (a size for each parameter), with the terms of one key merged."""
    columns: dict[int, list[float]] = {}
    for stream, sizes in terms:
        column = columns.get(stream.key, [0.0] * len(sizes))
        columns[stream.key] = [c + a * b for c, a, b in zip(column, stream.scales, sizes)]
    return Shift(list(columns), [list(row) for row in zip(*columns.values())], terms[0][0].table)


class StreamedSpace(Space):
    """The space of a large model. It never holds a direction, or a copy of the weights.

    Planning an update allocates all that it needs, and leaves `commit` a list of writes.
    """

    def __init__(self, params: list[Tensor], owners: list[int], exact: bool) -> None:
        super().__init__(params, owners)
        self.exact, self._workspace = exact, Workspace()
        kernels = partial(_kernels, self.size > SMALL)
        self._weights, self._velocities = Dispatch(kernels), Dispatch(kernels)
        self._aliased, self._kinds = ties.aliased(params), [(p.device, p.dtype) for p in params]
        self._replayed: tuple[Stream, list[float]] | None = None
        self._writes: list[Write] = []

    def begin(self, seed: int, step: int, bounds: list[Bounds]) -> None:
        self.restore()
        super().begin(seed, step, bounds)
        self._locate()
        self._assigned = False

    def draw(self, directions: Directions, count: int, first: int = 0) -> list[Stream]:
        ones, table = [1.0] * len(self.params), directions.table()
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
        if direction is None or (self._replayed and self._replayed[0].table is not direction.table):
            self._return()
        if direction is not None:
            at = direction, [size] * len(self.params)
            self._run(self._reserved([at], logged=self.exact), None if self.exact else at)

    def descend(self, descent: Descent) -> None:
        reach = sum(abs(w) * max(d.scales) for w, d in zip(descent.weights, descent.directions))
        reach *= LONGEST / min(descent.widths)
        if not reach * max(map(abs, descent.rates)) < self.largest:
            raise UpdateOverflow
        if self._replayed and self._replayed[0].table is not descent.directions[0].table:
            self._return()
        heavy = [descent.momenta[g] != 0 for g in self.owners]
        rates = [0.0 if h else descent.rates[g] for h, g in zip(heavy, self.owners)]
        keep = [1 - rate * descent.decays[g] for rate, g in zip(rates, self.owners)]
        terms = self._gradient(descent, [-rate for rate in rates])
        work = self._reserved(terms, keep=keep, rounding=self.key(noise.ROUNDING))
        self._plan([partial(self._run, work), *(self._momentum(descent) if any(heavy) else ())])

    def commit(self) -> None:
        with uninterrupted():
            writes, self._writes = self._writes, []
            for write in writes:
                write()
            self._return()
            torch.clear_autocast_cache()

    def restore(self) -> None:
        self._writes = []
        self._return()

    def _plan(self, writes: list[Write]) -> None:
        """Plan these writes. `commit` runs them, and then applies the bounds."""
        clamps = [self._clamp(piece) for piece in self._pieces] if any(self.bounds) else []
        self._writes = writes + [clamp for clamp in clamps if clamp]

    def _gradient(self, descent: Descent, factors: list[float]) -> list[Any]:
        scales = [factor / descent.widths[g] for factor, g in zip(factors, self.owners)]
        pairs = zip(descent.directions, descent.weights)
        return [(stream, [weight * scale for scale in scales]) for stream, weight in pairs]

    def _reserved(self, terms: list[Any], **how: Any) -> Pass:
        """Allocate and return the pass that leaves the current probe and adds `terms`."""
        self._fetch()
        work = Pass(add=combine(self._back() + terms), **how)
        self._weights.reserve(work)
        return work

    def _locate(self) -> None:
        self._tensors = [shards.local(p) for p in self.params] if self.sharded else self.params
        pieces = map(Piece, range(len(self.params)), self._tensors, self.starts)
        self._pieces = [piece for piece in pieces if piece.number not in self._aliased]

    def _fetch(self) -> None:
        """Follow parameters that the closure has moved.

        An offloading hook takes them away from their log, and FSDP2 may pad a shard on first use.
        """
        for p, kind in zip(self.params, self._kinds):
            if (p.device, p.dtype) != kind:
                p.data = p.data.to(*kind)
        if self.sharded:
            before = ties.addresses(self._tensors)
            self._locate()
            self._assigned &= ties.addresses(self._tensors) == before
        if not self._assigned:
            self._weights.assign(self._pieces)
            self._assigned = True

    def _back(self) -> list[Any]:
        """Return the term that undoes a probe by arithmetic alone, if there is one."""
        if self._replayed is None:
            return []
        return [(self._replayed[0], [-size for size in self._replayed[1]])]

    def _return(self) -> None:
        if self._replayed or self._weights.displaced:
            self._fetch()
            self._run(Pass(add=combine(self._back()) if self._replayed else None))

    def _run(self, work: Pass, replayed: tuple[Stream, list[float]] | None = None) -> None:
        with uninterrupted():
            self._weights.run(work)
            self._replayed = replayed
            torch.clear_autocast_cache()

    def _momentum(self, descent: Descent) -> list[Write]:
        heavy = [float(descent.momenta[g] != 0) for g in self.owners]
        pieces = [piece for piece in self._pieces if heavy[piece.number]]
        buffers = {p.number: shards.local(descent.buffers[p.number]) for p in pieces}
        keep = [descent.momenta[g] or 1.0 for g in self.owners]
        work = Pass(add=combine(self._gradient(descent, heavy)), keep=keep)
        self._velocities.assign([piece._replace(tensor=buffers[piece.number]) for piece in pieces])
        self._velocities.reserve(work)
        self._workspace.reserve(pieces, [])

        def follow() -> None:
            for batch, at in self._workspace.each(pieces):
                number, view, start = batch.chunks[at]
                velocity = buffers[number].view(-1)[start - self.starts[number] :][: view.numel()]
                group, weights = self.owners[number], batch.widen(batch.flat(at))
                if descent.decays[group]:
                    velocity.add_(weights, alpha=descent.decays[group])
                if descent.rates[group]:
                    weights.add_(velocity, alpha=-descent.rates[group])
                    batch.store(at, weights, self.key(noise.ROUNDING))

        return [partial(self._velocities.run, work), follow]

    def _clamp(self, piece: Piece) -> Write | None:
        (number, tensor, start), p = piece, self.params[piece.number]
        limits = self.limits(number, "cpu")
        if not tensor.numel() or all(limit is None for limit in limits):
            return None
        if all(limit is None or not limit.ndim for limit in limits):  # Numbers need no copy.
            return partial(tensor.clamp_, *(None if b is None else b.item() for b in limits))
        limits = [None if b is None else b.to(p.device).expand(p.shape) for b in limits]
        if shards.is_sharded(p):
            row = start // tensor[0].numel()
            limits = [None if b is None else b[row : row + len(tensor)] for b in limits]
        return partial(tensor.clamp_, *limits)
