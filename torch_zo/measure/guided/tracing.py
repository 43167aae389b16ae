"""One call of the closure that yields, for each item, the error at the head and layers' inputs.

An item is a row or token with a label and a weight other than zero.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...directions import noise
from ..cross_entropy import IGNORED, Scored
from ..layers.calls import Call, typical_size
from ..layers.kinds import Layer
from ..layers.rows import RowProber
from ..layers.watching import Padding
from . import placement
from .blocks import Crossing, Records
from .errors import head_errors
from .head import Misfit, Multiplication, match
from .passes import Pass
from .reservoir import Reservoir

# Keys beside the names of layers: of the head's input, of the items' own numbers, and of nothing.
HEAD, _ITEMS, _NO_LAYER = "(head)", "(items)", "(none)"
# Items are numbered from their rank times this.
_RANK_STRIDE = 1 << 40
# A block's records are worked out this many numbers at a time.
_CHUNK = 1 << 17


class Tap(NamedTuple):
    """A layer whose inputs are wanted, or those of the block that ends with it."""

    layer: Layer
    placement: str
    crossing: Crossing | None = None

    @property
    def keeps_inputs(self) -> bool:
        """A block's last layer needs its own only to be tuned."""
        return self.crossing is None or bool(self.layer.params)

    @property
    def features(self) -> int:
        """That it keeps of each position."""
        own = self.layer.fan_in * self.keeps_inputs
        return own + (sum(self.crossing.widths.values()) if self.crossing else 0)


class Shift(NamedTuple):
    """A probe: random signs times `size`, added to the outputs of the tapped layer `name`."""

    name: str
    size: float
    sample: int = 0


class Trace(NamedTuple):
    """Tensors have one row for each item of all ranks, or for a sample if memory is short."""

    items: Tensor  # their numbers, which are the same in each pass of a step
    weights: Tensor
    residuals: Tensor  # ‖softmax − one-hot‖
    input_errors: Tensor  # the unweighted loss's gradient at the head's input ...
    output_errors: Tensor  # ... and at its output, if that was asked for
    signs: Tensor  # of the probe, if there was one
    inputs: dict[str, Tensor]
    blocks: dict[str, Records]
    output_sizes: dict[str, float]

    def read_by(self, reader: str) -> Tensor:
        """The input of the head, of a layer, or of the block that ends with that layer."""
        return self.blocks[reader].inputs if reader in self.blocks else self.inputs[reader]


def trace(
    probe: RowProber,
    head_shape: tuple[int, ...],
    taps: Sequence[Tap],
    limit: int,
    shift: Shift | None = None,
    output_errors: bool = False,
) -> Trace:
    """One query, which keeps at most `limit` positions of each layer. A probe gives no errors."""
    tracing = _Tracing(probe, head_shape, taps, limit, shift, output_errors)
    with ExitStack() as stack:
        tracing.padding.watch(stack)
        for tap in taps:
            tracing.watch(stack, tap.layer, partial(tracing.note, tap))
            if tap.crossing:
                tap.crossing.watch(stack, probe.network, partial(tracing.keep, tap))
        tracing.run(stack)
    return tracing.result()


class _Tracing(Pass):
    def __init__(
        self,
        probe: RowProber,
        head_shape: tuple[int, ...],
        taps: Sequence[Tap],
        limit: int,
        shift: Shift | None,
        output_errors: bool,
    ) -> None:
        super().__init__(probe, head_shape)
        self._taps, self._shift, self._output_errors = taps, shift, output_errors
        self.padding = Padding(probe.network.around, probe.network.embeddings)
        phase = noise.uniform(probe.space.key(noise.SELECTION))
        self._inputs: dict[str, Reservoir] = {}
        self._blocks: dict[str, dict[str, Reservoir]] = {}
        for tap in taps:
            # Of a block that it does not shift, a probe needs only the entrance.
            name, whole = tap.layer.name, shift is None or shift.name == tap.layer.name
            if tap.crossing:
                fields = tap.crossing.widths if whole else ["entrance"]
                self._blocks[name] = {field: Reservoir(limit, phase) for field in fields}
            if tap.keeps_inputs and (whole or not tap.crossing):
                self._inputs[name] = Reservoir(limit, phase)
        # All of one layer's reservoirs keep the same positions, so one can speak for them.
        self._kept_of = {
            name: each["entrance"] for name, each in self._blocks.items()
        } | self._inputs
        self._signs = Reservoir(limit, phase)
        self._sizes = dict.fromkeys(self._kept_of, 0.0)
        # For each loss: what it knows of its items, and their numbers in each layer's reservoir.
        self._count, self._scores = 0, defaultdict[str, list[Tensor]](list)
        self._numbers: dict[str, list[Tensor]] = defaultdict(list)

    def note(self, tap: Tap, x: Tensor, y: Tensor) -> Tensor | None:
        name, reading = tap.layer.name, placement.POOLED.get(tap.placement)
        if x.shape != (*y.shape[:-1], tap.layer.fan_in) or (reading and y.ndim != 3):
            self.misfit = f"layer {name!r} has tensors of other shapes than before"
            return None
        call = Call(tap.layer, tuple(y.shape[:-1]), self.padding.mask, 0, 0.0, 0.0)
        if name in self._inputs:
            rows = call.pool(x, len(x), reading)[0] if reading else x.reshape(-1, x.shape[-1])
            self._inputs[name].add(rows)
        self._sizes[name] = typical_size(x, y)
        if self._shift is None or self._shift.name != name:
            return None
        key = noise.fold(self.probe.space.key(self._shift.sample), self._signs.seen)
        key = noise.fold(key, self.probe.rank)
        count = len(y) if reading else call.count
        signs = noise.values(key, 0, count * y.shape[-1], None, y.device).view(count, -1)
        self._signs.add(signs)
        shift = self._shift.size * signs
        if not reading:
            return (y + shift.view(y.shape)).to(y.dtype)
        counted = call.shares(len(x), reading, y.device).unsqueeze(-1) > 0
        return torch.addcmul(y, shift.unsqueeze(1), counted.to(shift)).to(y.dtype)

    def keep(self, tap: Tap, field: str, make: Callable[..., Tensor], parts: list[Tensor]) -> None:
        """One field of a block's records: for each position, or pooled over each row."""
        x, reading = parts[0], placement.POOLED.get(tap.placement)
        reservoir = self._blocks[tap.layer.name].get(field)
        aligned = all(each.shape[:-1] == x.shape[:-1] for each in parts)
        if reservoir is None or not aligned or (reading and x.ndim != 3):
            return  # If it is wanted, `_sources` finds it missing.
        parts = parts if reading else [each.flatten(0, -2) for each in parts]
        size = _CHUNK * len(parts[0]) // max(x.numel(), 1) + 1
        dtype = torch.promote_types(x.dtype, torch.float32)
        with self._own_work(x.device):
            split = zip(*(each.split(size) for each in parts))
            chunks = (make(*(each.to(x.device, dtype) for each in chunk)) for chunk in split)
            if reading:
                call = Call(tap.layer, tuple(x.shape[:-1]), self.padding.mask, 0, 0.0, 0.0)
                shares = call.shares(len(x), reading, x.device).unsqueeze(1).to(dtype).split(size)
                reservoir.add(torch.cat([*map(torch.matmul, shares, chunks)]).squeeze(1))
            else:
                for rows in chunks:
                    reservoir.add(rows)

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        if not scored.labels.ndim:
            raise Misfit("the logits have no rows")
        head, at = products[-1], ((scored.labels != IGNORED) & (scored.weights != 0)).nonzero()
        if not (len(at) and scored.losses.isfinite().all()):
            return
        parts = [each.inputs.reshape(-1, head.weight.shape[1]).to(at.device) for each in products]
        inputs = torch.cat(parts) if len(parts) > 1 else parts[0]
        rows, curve = match(head, inputs, scored.logits, at.unbind(1))
        numbers = {tap.layer.name: self._sources(tap, products)[rows.cpu()] for tap in self._taps}
        numbers[_ITEMS], self._count = self._count + torch.arange(len(at)), self._count + len(at)
        kept = self._kept(numbers)
        for name, each in numbers.items():
            self._numbers[name].append(each[kept])
        where = at[kept.to(at.device)].unbind(1)
        found = {"weights": scored.weights[where], HEAD: inputs[rows[kept.to(at.device)]]}
        if self._shift is None:
            found |= head_errors(scored, where, head, curve, self._output_errors)._asdict()
        for key, values in found.items():
            self._scores[key].append(values)

    def result(self) -> Trace:
        probe, dtype = self.probe, self.probe.space.dtype
        numbers = {name: torch.cat(parts) for name, parts in self._numbers.items()}
        numbers.setdefault(_ITEMS, torch.arange(0))
        kept = self._kept(numbers)  # A later micro-batch may have displaced some.
        numbers = {name: each[kept] for name, each in numbers.items()}

        def scores(key: str) -> Tensor:
            parts = self._scores.pop(key, None)
            rows = torch.cat(parts)[kept.to(parts[0].device)] if parts else None
            return probe.gather_rows(rows).to(dtype)

        def taken(reservoir: Reservoir, name: str) -> Tensor:
            return probe.gather_rows(reservoir.take(numbers[name]) if name in numbers else None)

        def records(name: str) -> Records:
            fields = {field: taken(each, name) for field, each in self._blocks[name].items()}
            return Records(**{"slopes": probe.space.zeros(0, 0)} | fields)

        return Trace(
            items=probe.gather(lambda: numbers[_ITEMS] + probe.rank * _RANK_STRIDE),
            weights=scores("weights").flatten(),
            residuals=scores("residuals").flatten(),
            input_errors=scores("inputs"),
            output_errors=scores("outputs"),
            signs=taken(self._signs, self._shift.name if self._shift else _NO_LAYER).to(dtype),
            inputs={HEAD: scores(HEAD)} | {n: taken(each, n) for n, each in self._inputs.items()},
            blocks={name: records(name) for name in self._blocks},
            output_sizes=dict(zip(self._sizes, probe.mean([*self._sizes.values()]))),
        )

    def _kept(self, numbers: Mapping[str, Tensor]) -> Tensor:
        """Whether every reservoir has each item."""
        kept = torch.ones(len(numbers[_ITEMS]), dtype=torch.bool)
        for name in numbers.keys() & self._kept_of.keys():
            kept &= self._kept_of[name].has(numbers[name])
        return kept

    def _sources(self, tap: Tap, products: list[Multiplication]) -> Tensor:
        """For each row of the head's inputs, its number in the layer's reservoir."""
        name, found = tap.layer.name, []
        shapes, pooled = self.shapes[name], tap.placement in placement.POOLED
        counts = [shape[0] if pooled else torch.Size(shape).numel() for shape in shapes]
        start = self._kept_of[name].seen - sum(counts)
        if start < 0 or any(
            each.seen != start + sum(counts) for each in self._blocks.get(name, {}).values()
        ):
            raise Misfit(f"the block that ends with {name!r} has another form than before")
        for shape, count, product in zip(shapes, counts, products):
            own = placement.sources(tap.placement, shape, tuple(product.inputs.shape[:-1]))
            found += [] if own is None else [own + start]
            start += count
        if not len(found) == len(shapes) == len(products) or self.misfit:
            raise Misfit(self.misfit or f"layer {name!r} no longer has the head's positions")
        return torch.cat(found)
