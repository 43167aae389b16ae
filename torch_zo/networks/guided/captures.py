"""What a pass records of one layer, and of the block that ends with it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import chunks
from ..calls import Call
from ..hooks import Padding
from ..kinds import Layer
from . import alignment
from .blocks import Crossing
from .head import Misfit
from .items import Items, Shape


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

    @property
    def pooled(self) -> bool:
        """True if the head sees one vector for each row."""
        return self.alignment in alignment.POOLED

    def shares(self, x: Tensor, padding: Padding) -> Tensor | None:
        """Return each token's weight in its row, if the head sees one vector for each row."""
        if (pooling := alignment.POOLED.get(self.alignment)) is None:
            return None
        if x.ndim != 3:
            raise Misfit(f"layer {self.layer.name!r} no longer has rows of tokens")
        call = Call(self.layer, tuple(x.shape[:-1]), padding.mask, 0, 0.0, 0.0)
        return call.shares(len(x), pooling, x.device)

    def tokens(self, items: Items | None, call: int, x: Tensor, padding: Padding) -> Tensor | None:
        """Return the one position of each item in a call's tensor, or with no `items`, of each row.

        None stands for all positions. The alignment must not be a mean.
        """
        shape = tuple(x.shape[:-1])
        rows = items.positions(call, self.alignment, shape).to(x.device) if items else None
        if (shares := self.shares(x, padding)) is None:
            return rows
        places = shares.argmax(1) + x.shape[1] * torch.arange(len(x), device=x.device)
        return places if rows is None else places[rows]


class _Kept(NamedTuple):
    shape: Shape  # of the call's positions
    window: int | None  # how many of each row's last positions were kept, if not all
    rows: Tensor


class Recorder:
    """One capture in one pass.

    If the `items` are known, it keeps only theirs. If not, it keeps all positions until `take`, or
    the last few of each row. Beyond `roomy` positions, a block's wide fields are kept in 16 bits.
    Unless it is `whole`, a block keeps only its entrance, which is all that a probe reads there.
    """

    def __init__(
        self, capture: Capture, whole: bool, padding: Padding, items: Items | None, roomy: int
    ) -> None:
        self.capture, self._padding, self._items, self._roomy = capture, padding, items, roomy
        fields = capture.widths if whole or not capture.crossing else ["entrance"]
        self._calls: dict[str, list[_Kept]] = {field: [] for field in fields}

    def held(self, field: str) -> int:
        """Return the number of positions that a field holds."""
        return sum(len(each.rows) for each in self._calls.get(field, ()))

    def keep(
        self,
        field: str,
        make: Callable[..., Tensor] | None,
        parts: list[Tensor],
        window: int | None = None,
    ) -> None:
        """Keep what `make` computes from these tensors, position by position, or else the one."""
        x, calls = parts[0], self._calls.get(field)
        if calls is None or any(each.shape[:-1] != x.shape[:-1] for each in parts):
            return  # If it is wanted, `take` finds it missing.
        if self._items and len(calls) == len(self._items.heads):
            return  # No loss follows this call.
        parts, shape = [each.to(x.device) for each in parts], tuple(x.shape[:-1])
        if self.capture.alignment == "mean":
            rows = self._means(make, parts)
            if self._items:
                rows = rows[self._items.positions(len(calls), "mean", shape).to(x.device)]
        else:
            at = self.capture.tokens(self._items, len(calls), x, self._padding)
            parts = [each[:, -window:] for each in parts] if window else parts
            parts = [each.reshape(-1, each.shape[-1]) for each in parts]
            rows = self._each(field, make, parts if at is None else [each[at] for each in parts])
        calls.append(_Kept(shape, window, rows))

    def covers(self, items: Items) -> bool:
        """True unless some of the items lie before the positions that it has kept."""
        return all(
            each.window is None
            or items.reach(call, self.capture.alignment, each.shape) <= each.window
            for calls in self._calls.values()
            for call, each in enumerate(calls[: len(items.heads)])
        )

    def take(self, items: Items) -> dict[str, Tensor]:
        """Return each field with a row for each item. The recorder is empty afterwards."""
        found = {}
        for field, calls in self._calls.items():
            if len(calls) != len(items.heads):
                name = self.capture.layer.name
                raise Misfit(f"layer {name!r} or its block has another form than before")
            parts = [self._of_items(items, *each) for each in enumerate(calls)]
            calls.clear()
            found[field] = chunks.joined(parts)
        return found

    def _of_items(self, items: Items, call: int, kept: _Kept) -> Tensor:
        if self._items:
            return kept.rows
        at = items.positions(call, self.capture.alignment, kept.shape)
        if kept.window:
            at = at - (at // kept.shape[1] + 1) * (kept.shape[1] - kept.window)
        return kept.rows[at.to(kept.rows.device)]

    def _each(self, field: str, make: Callable[..., Tensor] | None, parts: list[Tensor]) -> Tensor:
        x, width = parts[0], self.capture.widths[field]
        wide = torch.promote_types(x.dtype, torch.float32)
        dtype = wide if make else x.dtype
        crowded = len(x) + self.held(field) > self._roomy
        if crowded and self.capture.crossing and field != "entrance" and dtype.itemsize > 2:
            dtype = torch.bfloat16
        if make is None:
            return x.to(dtype, copy=True)
        rows, size = x.new_empty(len(x), width, dtype=dtype), chunks.length(len(x), width, x.device)
        for made, *chunk in zip(*(each.split(size) for each in (rows, *parts))):
            made.copy_(make(*(each.to(wide) for each in chunk)))
        return rows

    def _means(self, make: Callable[..., Tensor] | None, parts: list[Tensor]) -> Tensor:
        x = parts[0]
        wide, shares = (
            torch.promote_types(x.dtype, torch.float32),
            self.capture.shares(x, self._padding),
        )
        assert shares is not None
        size, means = chunks.length(len(x), x[0].numel(), x.device), []
        for weights, *chunk in zip(*(each.split(size) for each in (shares.to(wide), *parts))):
            values = make(*(each.to(wide) for each in chunk)) if make else chunk[0].to(wide)
            means.append(weights.unsqueeze(1) @ values)
        return torch.cat(means).squeeze(1)
