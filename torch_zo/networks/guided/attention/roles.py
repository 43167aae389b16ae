"""Tells which outputs are queries, keys and values, by probing the layers before an attention.

Keys and values pass a change on to other tokens. Queries are the outputs whose change stays with
its own token, and within one head. Values are the outputs whose even shift passes through.

A layer may give more than queries. It then has equal `parts`, each of which begins with queries.
Keys and values may follow, or a head's gate, or more of its query than its output has channels for.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ....core.step import Step
from ....directions import noise
from ...cross_entropy import Scored
from ...kinds import Layer
from ...rows import RowProber
from ..head import Misfit, Multiplication
from ..outline import Entry
from ..passes import Pass
from ..state import Attention, Source
from ..tracing import CHANGE
from .queries import outputs_at
from .repeats import Change, Repeats

# Chosen: the first probe moves this many channels. A head must have more.
_FIRST_CHANNELS = 4
# Chosen: a probe's effect counts as confined if no more than this share lies outside. Norms over
# all heads, and rounding that depends on all tokens, let a little through.
_LEAK = 0.05
# Derived: the test that tells keys from values compares three sums.
_ROLE_SUMS = 3
# Takes changes to a layer's outputs, and returns what each does to attention's output.
_Changes = Callable[[list[Change]], list[Tensor]]


class _Glimpse(Pass):
    """Runs up to one layer's first call."""

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        pass


class Finder:
    """Seeks the form of the attention whose output is the input of the layer `output`."""

    def __init__(
        self, step: Step, probe: RowProber, layers: Mapping[str, Layer], output: Layer
    ) -> None:
        self._step, self._probe, self._layers, self._output = step, probe, layers, output

    def form(self, entries: list[Entry], with_context: bool) -> tuple[Entry, Attention] | None:
        """Return the entry that gives queries, and their attention, or None if none does."""
        for entry in entries:
            if entry.layer.width >= self._output.fan_in and (found := self._attention(entry)):
                return entry, self._with_context(entry, found, entries) if with_context else found
        return None

    def _attention(self, entry: Entry) -> Attention | None:
        """Return the attention whose queries this layer gives, or None if it gives none."""
        width, size = self._output.fan_in, self._step.sizes(entry.size or CHANGE)[0]
        channels = torch.arange(width)
        (first,) = self._effects(entry.layer, 1, [size * (channels < _FIRST_CHANNELS)])
        if first is None:
            return None
        sizes = (each for each in range(1, width + 1) if width % each == 0)
        length = next(each for each in sizes if _is_confined(first, channels < each))
        even = channels // length % 2 == 0
        halves = [half for half in (even, ~even) if half.any()]
        for parts in _layouts(entry.layer.width, width, length) if length > _FIRST_CHANNELS else ():
            effects = self._effects(entry.layer, parts, [size * CHANGE * half for half in halves])
            if effects[0] is not None and all(map(_is_confined, effects, halves)):
                change = float(effects[0][even].mean().sqrt())
                size *= CHANGE * CHANGE / change
                return Attention(self._output.name, width // length, parts, size, entry.feeder)
        return None

    def _with_context(self, own: Entry, attention: Attention, entries: list[Entry]) -> Attention:
        """Add the keys and values, which are the rest of the queries' layer, or other layers."""
        width, parts = self._output.fan_in, attention.parts
        rest, length = (own.layer.width - width) // 2, width // attention.heads
        starts = (width // parts, (width + rest) // parts) if rest else ()
        places = [Source(own.layer.name, own.feeder, parts, start, rest) for start in starts] or [
            Source(each.layer.name, each.feeder, 1, 0, each.layer.width)
            for each in entries
            if each is not own
        ]
        fitting = (
            each
            for each in places
            if not (each.width % length or each.width % each.parts or width % each.width)
        )
        found = {self._role(each, attention): each for each in fitting}
        return replace(attention, keys=found.get("keys"), values=found.get("values"))

    def _role(self, source: Source, attention: Attention) -> str:
        """Return "keys", "values" or "". It probes every other head, evenly and then at random."""
        length = self._output.fan_in // attention.heads
        even = torch.arange(source.width) // length % 2 == 0
        pattern = self._signs(1, source.width) * even.to(self._probe.space.device)

        def in_heads(channels: Tensor) -> Tensor:
            groups = channels.view(-1, length)
            return groups.repeat_interleave(attention.heads // len(groups), 0)

        def shift(size: float, varied: bool, y: Tensor) -> None:
            y = y.view(-1, y.shape[-1])
            added = pattern * size * (self._signs(len(y), source.width) if varied else 1)
            outputs = outputs_at(y, source.parts, source.width, source.start)
            outputs += added.unflatten(1, (source.parts, -1)).to(y)

        def sums(a: Tensor, changes: _Changes) -> list[Tensor]:
            size = float(a.abs().mean(dtype=pattern.dtype))
            evenly, varied = changes([partial(shift, size, False), partial(shift, size, True)])
            passed = (evenly.view(len(evenly), -1, length) * in_heads(pattern)).sum(2, keepdim=True)
            passed = (passed / length).expand(-1, -1, length).flatten(1)
            return [each.square().sum(0) for each in (passed, evenly, varied)]

        passed, evenly, varied = self._glimpse(self._layers[source.layer], sums, _ROLE_SUMS)
        if not (varied.sum() > 0 and _is_confined(varied, in_heads(even).flatten())):
            return ""
        return "values" if passed.sum() > (1 - _LEAK) * evenly.sum() > 0 else "keys"

    def _effects(self, layer: Layer, parts: int, probes: list[Tensor]) -> list[Tensor | None]:
        """Return each channel's relative squared change, for each probe's sizes of the queries.

        A probe gets None unless its change stays with its token.
        """

        def shift(moved: Tensor, shifts: Tensor, y: Tensor) -> None:
            if y.shape[:-1].numel() != len(moved):
                raise Misfit(f"layer {layer.name!r} has other positions than the attention")
            signs = self._signs(len(moved), len(shifts))
            added = signs * shifts.to(signs) * moved.to(signs).unsqueeze(1)
            queries = outputs_at(y.view(len(moved), -1), parts, len(shifts))
            queries += added.unflatten(1, (parts, -1)).to(y)

        def sums(a: Tensor, changes: _Changes) -> list[Tensor]:
            # It moves every other token, in a checkerboard, since either axis may be the rows'.
            axes = (torch.arange(size) for size in a.shape[:-1])
            moved = torch.stack(torch.meshgrid(*axes, indexing="ij")).sum(0).flatten() % 2 == 1
            seen = changes([partial(shift, moved, shifts) for shifts in probes])
            rows = [change[tokens] for change in seen for tokens in (moved, ~moved)]
            return [each.square().sum(0) for each in (a.flatten(0, -2).to(seen[0])[moved], *rows)]

        scale, *found = self._glimpse(layer, sums, 1 + 2 * len(probes))
        return [
            (own / scale).nan_to_num(0, 0, 0) if others.sum() < _LEAK * own.sum() else None
            for own, others in zip(found[::2], found[1::2])
        ]

    def _glimpse(
        self, layer: Layer, sums: Callable[[Tensor, _Changes], list[Tensor]], count: int
    ) -> tuple[Tensor, ...]:
        """Run up to the attention's output. Return `count` sums for each channel, of all ranks."""
        glimpse, repeats = _Glimpse(self._probe, None, 1), Repeats(self._probe, self._layers)
        found = self._probe.space.zeros(count * self._output.fan_in)

        def changes(a: Tensor, shifts: list[Change]) -> list[Tensor]:
            seen = repeats.outputs(layer.name, self._output.name, shifts)
            return [(x.to(found) - a.to(found)).flatten(0, -2).nan_to_num(0, 0, 0) for x in seen]

        def measure(a: Tensor) -> None:
            found.copy_(torch.cat(sums(a, partial(changes, a))))

        with ExitStack() as stack:
            repeats.watch(stack, [(layer.name, self._output.name)])
            glimpse.watch_input(stack, self._output, measure)
            glimpse.run(stack)
        return self._probe.gather_rows(found.unsqueeze(0)).sum(0).cpu().chunk(count)

    def _signs(self, rows: int, width: int) -> Tensor:
        space = self._probe.space
        signs = noise.values(space.key(noise.SECOND), 0, rows * width, None, space.device)
        return signs.view(rows, width).to(space.dtype)


def _is_confined(effects: Tensor | None, channels: Tensor) -> bool:
    return effects is not None and bool(effects[~channels].sum() <= _LEAK * effects.sum())


def _layouts(outputs: int, queries: int, length: int) -> list[int]:
    """Return the numbers of parts that hold whole heads, with the likeliest first."""
    heads = queries // length if outputs > queries else 1
    return [1, *(parts for parts in range(heads, 1, -1) if heads % parts == outputs % parts == 0)]
