"""What a pass records of one layer, and of the block that ends with it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..calls import Call
from ..kinds import Layer
from ..watching import Padding
from . import placement
from .blocks import Crossing
from .head import Misfit
from .reservoir import Reservoir

# A block's records are worked out this many numbers at a time.
_CHUNK = 1 << 17


class Tap(NamedTuple):
    """A layer whose inputs are wanted, or those of the block that ends with it."""

    layer: Layer
    placement: str
    crossing: Crossing | None = None

    @property
    def widths(self) -> dict[str, int]:
        """The columns of each field. A block's last layer needs its own inputs only to be tuned."""
        own = {"inputs": self.layer.fan_in} if not self.crossing or self.layer.params else {}
        return own | (self.crossing.widths if self.crossing else {})

    @property
    def features(self) -> int:
        """That it keeps of each position."""
        return sum(self.widths.values())


class Recorder:
    """One tap in one pass. Each field has a reservoir, and all of them keep the same positions.

    Unless it is `whole`, a block keeps only its entrance, which is all that a probe reads there.
    """

    def __init__(self, tap: Tap, whole: bool, padding: Padding, limit: int, phase: float) -> None:
        self.tap, self._padding = tap, padding
        self._reading = placement.POOLED.get(tap.placement)
        fields = tap.widths if whole or not tap.crossing else ["entrance"]
        self.fields = {field: Reservoir(limit, phase) for field in fields}
        self._first = next(iter(self.fields.values()))

    def shares(self, x: Tensor) -> Tensor | None:
        """Each token's weight in its row, if the head sees one vector for each row."""
        if self._reading is None:
            return None
        call = Call(self.tap.layer, tuple(x.shape[:-1]), self._padding.mask, 0, 0.0, 0.0)
        return call.shares(len(x), self._reading, x.device)

    def keep_inputs(self, x: Tensor) -> None:
        """The layer's own."""
        if "inputs" in self.fields:
            shares, dtype = self.shares(x), torch.promote_types(x.dtype, torch.float32)
            rows = x if shares is None else self.tap.layer.sums(x, shares.to(dtype))
            self.fields["inputs"].add(rows.reshape(-1, x.shape[-1]))

    def keep(self, field: str, make: Callable[..., Tensor], parts: list[Tensor]) -> None:
        """What `make` gives for these tensors of the block, a few positions at a time."""
        x = parts[0]
        aligned = all(each.shape[:-1] == x.shape[:-1] for each in parts)
        if field not in self.fields or not aligned or (self._reading and x.ndim != 3):
            return  # If it is wanted, `sources` finds it missing.
        shares, dtype = self.shares(x), torch.promote_types(x.dtype, torch.float32)
        parts = parts if self._reading else [each.flatten(0, -2) for each in parts]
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
        """Whether each of these positions was kept."""
        return self._first.has(numbers)

    def sources(self, calls: Sequence[tuple[int, ...]], heads: Sequence[tuple[int, ...]]) -> Tensor:
        """For each row of the head's inputs, its number here, given both layers' latest shapes."""
        name, seen, found = self.tap.layer.name, self._first.seen, []
        counts = [shape[0] if self._reading else math.prod(shape) for shape in calls]
        start = seen - sum(counts)
        if start < 0 or any(each.seen != seen for each in self.fields.values()):
            raise Misfit(f"layer {name!r} or its block has another form than before")
        for shape, count, head in zip(calls, counts, heads):
            own = placement.sources(self.tap.placement, shape, head)
            found += [] if own is None else [own + start]
            start += count
        if not len(found) == len(calls) == len(heads):
            raise Misfit(f"layer {name!r} no longer has the head's positions")
        return torch.cat(found)
