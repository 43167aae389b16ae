"""Keeps a layer's inputs in bounded memory."""

import torch
from torch import Tensor

# Multiples of the golden ratio spread evenly over [0, 1).
_GOLDEN = (5**0.5 - 1) / 2


class Reservoir:
    """Rows, numbered as they come. Beyond half of `limit` in 16 bits; beyond it, an even sample.

    Reservoirs with the same `limit` and `phase` keep the same numbers.
    """

    def __init__(self, limit: int, phase: float) -> None:
        self.seen, self._limit, self._phase = 0, limit, phase
        self._parts: list[tuple[Tensor, Tensor]] = []

    def add(self, rows: Tensor) -> None:
        """Copy what is to be kept of them."""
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
        """Whether each of these rows was kept."""
        return torch.isin(numbers, torch.cat([kept for kept, _ in self._parts]))

    def take(self, numbers: Tensor) -> Tensor:
        """These rows, which must have been kept. The reservoir is empty afterwards."""
        (kept, parts), self._parts = zip(*self._parts), []
        rows = parts[0] if len(parts) == 1 else torch.cat(parts)
        return rows[torch.searchsorted(torch.cat(kept), numbers).to(rows.device)]

    def _priorities(self, numbers: Tensor) -> Tensor:
        return (numbers.double() * _GOLDEN + self._phase).frac()
