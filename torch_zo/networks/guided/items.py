"""The items of a step: the rows or tokens that have a label, and a weight other than zero."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from . import alignment
from .head import Misfit

Shape = tuple[int, ...]


class Items:
    """Where one rank's items lie.

    `heads` has the positions' shape for each product of the head. The items' `numbers` count
    through the positions of all those, in rising order.
    """

    def __init__(self, heads: Sequence[Shape], numbers: Tensor) -> None:
        starts = [0, *accumulate(map(math.prod, heads))][:-1]
        ends = torch.searchsorted(numbers, numbers.new_tensor(starts[1:])) if starts[1:] else None
        parts = [numbers] if ends is None else numbers.tensor_split(ends.tolist())
        self.heads, self._rows = heads, [part - start for part, start in zip(parts, starts)]
        self._found: dict[tuple[int, str, Shape], Tensor] = {}
        self._reaches: dict[tuple[int, str, Shape], int] = {}

    def among(self, call: int, values: Tensor) -> Tensor:
        """Return the rows of this call's items, from `values`, which has a row for each item."""
        return values.split([len(rows) for rows in self._rows])[call]

    def positions(self, call: int, how: str, shape: Shape) -> Tensor:
        """Return the items' positions in a layer's call, or their rows if it is pooled."""
        if (key := (call, how, shape)) not in self._found:
            found = alignment.sources(how, shape, self.heads[call], self._rows[call])
            if found is None:
                raise Misfit("a layer no longer has the head's positions")
            self._found[key] = found
        return self._found[key]

    def reach(self, call: int, how: str, shape: Shape) -> int:
        """Return how many of each row's last positions it takes to hold all the call's items."""
        if (key := (call, how, shape)) not in self._reaches:
            columns = self.positions(*key) % shape[1]
            self._reaches[key] = shape[1] - int(columns.min()) if len(columns) else 0
        return self._reaches[key]
