"""Finds attention's queries and heads, by probing the layers that run just before its output.

Keys and values pass a change on to other tokens. Queries are the outputs whose change stays with
its own token, and within one head. A layer may give all three: it then has equal `parts`, each of
which begins with queries.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import torch
from torch import Tensor

from ...core.step import Step
from ...directions import noise
from ..cross_entropy import Scored
from ..kinds import Layer
from ..rows import RowProber
from .attention import CHANGE, queries_of
from .head import Multiplication
from .outline import Entry
from .passes import Pass
from .state import Attention

# Chosen: the first probe moves this many channels. A head must have more.
_FIRST_CHANNELS = 4
# Chosen: a probe's effect counts as confined if no more than this share lies outside. Norms over
# all heads, and rounding that depends on all tokens, let a little through.
_LEAK = 0.05


class _Glimpse(Pass):
    """Runs up to one layer's first call, and keeps its input."""

    seen: Tensor | None = None

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        pass

    def note(self, x: Tensor) -> None:
        self.seen = x.to(torch.promote_types(x.dtype, torch.float32), copy=True)


class Finder:
    """Seeks the queries of the attention whose output is the input of the layer `output`."""

    def __init__(self, step: Step, probe: RowProber, output: Layer) -> None:
        self._step, self._probe, self._output = step, probe, output
        self._clean = self._glimpse(None, lambda x, y: None)
        # Probes move every other token, in a checkerboard, since either axis may be the rows'.
        axes = (torch.arange(size, device=self._clean.device) for size in self._clean.shape[:-1])
        self._moved = torch.stack(torch.meshgrid(*axes, indexing="ij")).sum(0).flatten() % 2 == 1

    def attention(self, entry: Entry) -> Attention | None:
        """Return the attention whose queries this layer gives, or None if it gives none."""
        width, size = self._output.fan_in, self._step.sizes(entry.size or CHANGE)[0]
        channels = torch.arange(width)
        first = self._effects(entry.layer, 1, size * (channels < _FIRST_CHANNELS))
        if first is None:
            return None
        sizes = (each for each in range(1, width + 1) if width % each == 0)
        length = next(each for each in sizes if _is_confined(first, channels < each))
        even = channels // length % 2 == 0
        for parts in _layouts(entry.layer.width, width, length) if length > _FIRST_CHANNELS else ():
            effects = self._effects(entry.layer, parts, size * CHANGE * even)
            if effects is not None and _is_confined(effects, even):
                change = float(effects[even].mean().sqrt())
                size *= CHANGE * CHANGE / change
                return Attention(self._output.name, width // length, parts, size, entry.feeder)
        return None

    def _effects(self, layer: Layer, parts: int, shifts: Tensor) -> Tensor | None:
        """Return each channel's relative squared change, or None unless it stays with its token."""

        def shift(x: Tensor, y: Tensor) -> Tensor | None:
            if y.shape[:-1].numel() != len(self._moved):
                return None
            key, rows = self._probe.space.key(noise.SECOND), y.flatten(0, -2).clone()
            signs = noise.values(key, 0, len(rows) * len(shifts), None, y.device).view(
                len(rows), -1
            )
            added = signs * shifts.to(signs) * self._moved.to(signs).unsqueeze(1)
            queries_of(rows, parts, len(shifts)).add_(added.unflatten(1, (parts, -1)))
            return rows.view(y.shape)

        seen = self._glimpse(layer, shift)
        squares = (seen - self._clean).square().flatten(0, -2).nan_to_num(0, 0, 0)
        clean = self._clean.square().flatten(0, -2)
        terms = squares[self._moved], squares[~self._moved], clean[self._moved]
        sums = self._probe.gather_rows(torch.cat([each.sum(0) for each in terms]).unsqueeze(0))
        own, others, scale = sums.sum(0).cpu().split(len(shifts))
        if not others.sum() < _LEAK * own.sum():
            return None
        return (own / scale).nan_to_num(0, 0, 0)

    def _glimpse(
        self, layer: Layer | None, shift: Callable[[Tensor, Tensor], Tensor | None]
    ) -> Tensor:
        glimpse = _Glimpse(self._probe, None, 1)
        with ExitStack() as stack:
            if layer is not None:
                glimpse.watch(stack, layer, shift)
            glimpse.watch_input(stack, self._output, glimpse.note)
            glimpse.run(stack)
        if glimpse.seen is None:
            return self._probe.space.zeros(1, self._output.fan_in)
        return glimpse.seen


def _is_confined(effects: Tensor, channels: Tensor) -> bool:
    return bool(effects[~channels].sum() <= _LEAK * effects.sum())


def _layouts(outputs: int, queries: int, length: int) -> Iterator[int]:
    """Yield the likely numbers of parts: one, or one for each head of keys and values."""
    yield 1
    groups, rest = divmod(outputs - queries, 2 * length)
    if groups > 1 and not rest and queries // length % groups == 0:
        yield groups
