"""What a pass records of one layer, and of the block that ends with it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..calls import Call
from ..hooks import Padding
from ..kinds import Layer
from . import alignment
from .blocks import Crossing
from .head import Misfit

# Chosen: a block's records are worked out this many numbers at a time.
_CHUNK = 1 << 17

# Derived: multiples of the golden ratio spread evenly over [0, 1).
_GOLDEN = (5**0.5 - 1) / 2


class Reservoir:
    """Keeps rows, numbered as they come, in bounded memory.

    Beyond half of `limit` it keeps them in 16 bits, and beyond `limit` an even sample.

    Reservoirs with the same `limit` and `phase` keep the same numbers.
    """

    def __init__(self, limit: int, phase: float) -> None:
        self.seen, self._limit, self._phase = 0, limit, phase
        self._parts: list[tuple[Tensor, Tensor]] = []

    def add(self, rows: Tensor) -> None:
        """Copy those of the rows that are to be kept."""
        self._parts.append((torch.arange(self.seen, self.seen + len(rows)), rows))
        self.seen += len(rows)
        narrow = 2 * self.seen > self._limit and rows.element_size() > 2
        ceiling = 1.0
        if self.seen > self._limit:
            ceiling = float(self._priorities(torch.arange(self.seen)).kthvalue(self._limit).values)
        for at, (numbers, part) in enumerate(self._parts):
            wanted = self._priorities(numbers) <= ceiling
            if not wanted.all():
                numbers, part = numbers[wanted], part[wanted.to(part.device)]
            part = part.to(torch.bfloat16 if narrow else part.dtype, copy=part is rows)
            self._parts[at] = numbers, part

    def has(self, numbers: Tensor) -> Tensor:
        """Return a mask that is True for each of these rows that was kept."""
        return torch.isin(numbers, torch.cat([kept for kept, _ in self._parts]))

    def take(self, numbers: Tensor) -> Tensor:
        """Return these rows, which must have been kept. The reservoir is empty afterwards."""
        (kept, parts), self._parts = zip(*self._parts), []
        rows = parts[0] if len(parts) == 1 else torch.cat(parts)
        return rows[torch.searchsorted(torch.cat(kept), numbers).to(rows.device)]

    def _priorities(self, numbers: Tensor) -> Tensor:
        return (numbers.double() * _GOLDEN + self._phase).frac()


class Capture(NamedTuple):
    """Asks a pass to record a layer's inputs, and those of the block that ends with it."""

    layer: Layer
    alignment: str
    crossing: Crossing | None = None

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns in each field.

        A block's last layer needs its own inputs only to be tuned.
        """
        own = {"inputs": self.layer.fan_in} if not self.crossing or self.layer.params else {}
        return own | (self.crossing.widths if self.crossing else {})

    @property
    def features(self) -> int:
        """The count of numbers that it keeps for each position."""
        return sum(self.widths.values())


class Recorder:
    """One capture in one pass. Each field has a reservoir, and all of them keep the same positions.

    Unless it is `whole`, a block keeps only its entrance, which is all that a probe reads there.
    """

    def __init__(
        self, capture: Capture, whole: bool, padding: Padding, limit: int, phase: float
    ) -> None:
        self.capture, self._padding = capture, padding
        self._pooling = alignment.POOLED.get(capture.alignment)
        fields = capture.widths if whole or not capture.crossing else ["entrance"]
        self.fields = {field: Reservoir(limit, phase) for field in fields}
        self._first = next(iter(self.fields.values()))

    def shares(self, x: Tensor) -> Tensor | None:
        """Return each token's weight in its row, if the head sees one vector for each row."""
        if self._pooling is None:
            return None
        call = Call(self.capture.layer, tuple(x.shape[:-1]), self._padding.mask, 0, 0.0, 0.0)
        return call.shares(len(x), self._pooling, x.device)

    def keep_inputs(self, x: Tensor) -> None:
        """Keep the layer's own inputs."""
        if "inputs" in self.fields:
            shares, dtype = self.shares(x), torch.promote_types(x.dtype, torch.float32)
            rows = x if shares is None else self.capture.layer.sums(x, shares.to(dtype))
            self.fields["inputs"].add(rows.reshape(-1, x.shape[-1]))

    def keep(self, field: str, make: Callable[..., Tensor], parts: list[Tensor]) -> None:
        """Keep what `make` computes from these tensors of the block, a few positions at a time."""
        x = parts[0]
        aligned = all(each.shape[:-1] == x.shape[:-1] for each in parts)
        if field not in self.fields or not aligned or (self._pooling and x.ndim != 3):
            return  # If it is wanted, `sources` finds it missing.
        shares, dtype = self.shares(x), torch.promote_types(x.dtype, torch.float32)
        parts = parts if self._pooling else [each.flatten(0, -2) for each in parts]
        size = _CHUNK * len(parts[0]) // max(x.numel(), 1) + 1
        split = zip(*(each.split(size) for each in parts))
        chunks = (make(*(each.to(x.device, dtype) for each in chunk)) for chunk in split)
        if shares is None:
            for rows in chunks:
                self.fields[field].add(rows)
        else:
            weights = shares.unsqueeze(1).to(dtype).split(size)
            self.fields[field].add(torch.cat([*map(torch.matmul, weights, chunks)]).squeeze(1))

    def has(self, numbers: Tensor) -> Tensor:
        """Return a mask that is True for each of these positions that was kept."""
        return self._first.has(numbers)

    def sources(self, calls: Sequence[tuple[int, ...]], heads: Sequence[tuple[int, ...]]) -> Tensor:
        """Return the index in this layer of each row of the head's inputs."""
        name, seen, found = self.capture.layer.name, self._first.seen, []
        counts = [shape[0] if self._pooling else math.prod(shape) for shape in calls]
        start = seen - sum(counts)
        if start < 0 or any(each.seen != seen for each in self.fields.values()):
            raise Misfit(f"layer {name!r} or its block has another form than before")
        for shape, count, head in zip(calls, counts, heads):
            own = alignment.sources(self.capture.alignment, shape, head)
            found += [] if own is None else [own + start]
            start += count
        if not len(found) == len(calls) == len(heads):
            raise Misfit(f"layer {name!r} no longer has the head's positions")
        return torch.cat(found)
