"""A step's first pass. It finds the items, and their errors at the head."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...directions import noise
from ..chunks import joined
from ..cross_entropy import IGNORED, Scored
from ..rows import RowProber
from ..shortcut import Shortcut
from .errors import head_errors
from .head import Misfit, Multiplication, match
from .items import Items, Shape
from .tracing import HEAD, Recording, Table

# Stands for the losses among the names of layers.
LOSSES = "(losses)"
_NUMBERS = LOSSES, "numbers"
# Derived: multiples of the golden ratio spread evenly over [0, 1).
_GOLDEN = (5**0.5 - 1) / 2


class Limits(NamedTuple):
    """How much a step may keep on each rank."""

    # The positions that a layer may keep before the labels are known. Beyond that number, the
    # first pass records only the rows' ends. If items lie elsewhere, a later pass records them.
    positions: int
    items: int  # Beyond this number, an even sample of the items stands for all.
    whole: bool  # True if that sample is never smaller than a micro-batch's items
    roomy: int  # see `Recorder`


class Scoring(Recording):
    """Records all positions of a micro-batch until its losses tell which of them are items."""

    def __init__(
        self, probe: RowProber, head_shape: Shape, limits: Limits, shortcut: Shortcut, outputs: bool
    ) -> None:
        super().__init__(probe, head_shape, None)
        self.heads: list[Shape] = []
        self.table, self.complete = Table(), True
        self._limits, self._shortcut, self._outputs = limits, shortcut, outputs
        self._most, self._latest = limits.items, list[Shape]()
        self._scores: dict[tuple[str, str], list[Tensor]] = defaultdict(list)
        self._parts: dict[tuple[str, str], list[Tensor]] = defaultdict(list)

    def keep(
        self, name: str, field: str, make: Callable[..., Tensor] | None, parts: list[Tensor]
    ) -> None:
        self._shortcut.close()
        if (recorder := self.recorders.get(name)) is None:
            return
        pooled = recorder.capture.pooled
        coming = len(parts[0]) if pooled else parts[0].shape[:-1].numel()
        if coming <= (room := self._limits.positions - recorder.held(field)):
            recorder.keep(field, make, parts)
        elif not pooled and len(parts[0].shape[:-1]) == 2 and room >= len(parts[0]):
            recorder.keep(field, make, parts, room // len(parts[0]))
        else:
            self.give_up()

    def give_up(self) -> None:
        """Drop the layers' records."""
        dropped, self.recorders = self.recorders, {}
        for table in self._parts, self.table:
            for key in [key for key in table if key[0] in dropped]:
                del table[key]
        self.complete = False

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        self._shortcut.expect_another()
        if not scored.labels.ndim:
            raise Misfit("the logits have no rows")
        head, at = products[-1], ((scored.labels != IGNORED) & (scored.weights != 0)).nonzero()
        self._latest = [tuple(each.inputs.shape[:-1]) for each in products]
        if not scored.losses.isfinite().all():
            at = at[:0]
        parts = [each.inputs.reshape(-1, head.weight.shape[1]).to(at.device) for each in products]
        inputs, where = joined(parts), at.unbind(1)
        rows, curve = match(head, inputs, scored.logits, where)
        found = head_errors(scored, where, head, curve, self._outputs)._asdict()
        for key, values in (found | {"weights": scored.weights[where], "numbers": rows}).items():
            self._scores[LOSSES, key].append(values)
        self._scores[HEAD, "inputs"].append(inputs[rows])

    def end_batch(self) -> None:
        if self.misfit:
            return
        scores = {key: torch.cat(self._scores.pop(key)) for key in list(self._scores)}
        order = scores[_NUMBERS].argsort(stable=True)
        scores = {key: rows[order] for key, rows in scores.items()}
        items = Items(self._latest, scores[_NUMBERS])
        if not all(each.covers(items) for each in self.recorders.values()):
            self.give_up()
        table = self.taken(items) | scores
        table[_NUMBERS] = scores[_NUMBERS] + sum(map(math.prod, self.heads))
        self.heads += self._latest
        for key, rows in table.items():
            self._parts[key].append(rows)
        self._most = max(self._most, len(order) * self._limits.whole)
        if sum(map(len, self._parts[_NUMBERS])) > self._most:
            self._thin()

    def finish(self) -> None:
        self.table = {key: joined(self._parts.pop(key)) for key in list(self._parts)}

    def items(self) -> Items:
        """Return the items, once the pass has ended."""
        return Items(self.heads, self.table[_NUMBERS])

    def _thin(self) -> None:
        """Keep an even sample. Each item has a fixed priority, so this can be done as they come."""
        phase = noise.uniform(self.probe.space.key(noise.SELECTION))
        priorities = (torch.cat(self._parts[_NUMBERS]).cpu().double() * _GOLDEN + phase).frac()
        kept = priorities.topk(self._most, largest=False).indices.sort().values
        for key, parts in self._parts.items():
            self._parts[key] = [joined(parts)[kept.to(parts[0].device)]]
