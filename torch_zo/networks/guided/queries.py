"""Finds attention's queries and heads, by probing the layers that run just before its output.

Keys and values pass a change on to other tokens. Queries are the outputs whose change stays with
its own token, and within one head. A layer may give all three: it then has equal `parts`, each of
which begins with queries.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor

from ...core.step import Step
from ...directions import noise
from ..cross_entropy import Scored
from ..kinds import Layer
from ..rows import RowProber
from .attention import queries_of
from .head import Misfit, Multiplication
from .outline import Entry
from .passes import Pass
from .repeats import Repeats
from .state import Attention
from .tracing import CHANGE

# Chosen: the first probe moves this many channels. A head must have more.
_FIRST_CHANNELS = 4
# Chosen: a probe's effect counts as confined if no more than this share lies outside. Norms over
# all heads, and rounding that depends on all tokens, let a little through.
_LEAK = 0.05


class _Glimpse(Pass):
    """Runs up to one layer's first call."""

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        pass


class Finder:
    """Seeks the queries of the attention whose output is the input of the layer `output`."""

    def __init__(
        self, step: Step, probe: RowProber, layers: Mapping[str, Layer], output: Layer
    ) -> None:
        self._step, self._probe, self._layers, self._output = step, probe, layers, output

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
        glimpse, repeats = _Glimpse(self._probe, None, 1), Repeats(self._probe, self._layers)
        terms = [self._probe.space.zeros(len(shifts)) for _ in ("own", "others", "scale")]

        def shift(moved: Tensor, y: Tensor) -> None:
            if y.shape[:-1].numel() != len(moved):
                raise Misfit(f"layer {layer.name!r} has other positions than the attention")
            key, count = self._probe.space.key(noise.SECOND), len(moved) * len(shifts)
            signs = noise.values(key, 0, count, None, y.device).view(len(moved), -1)
            added = signs * shifts.to(signs) * moved.to(signs).unsqueeze(1)
            queries = queries_of(y.view(len(moved), -1), parts, len(shifts))
            queries.add_(added.unflatten(1, (parts, -1)))

        def measure(a: Tensor) -> None:
            # It moves every other token, in a checkerboard, since either axis may be the rows'.
            axes = (torch.arange(size, device=a.device) for size in a.shape[:-1])
            moved = torch.stack(torch.meshgrid(*axes, indexing="ij")).sum(0).flatten() % 2 == 1
            (seen,) = repeats.outputs(layer.name, self._output.name, [partial(shift, moved)])
            seen, clean = (each.flatten(0, -2).to(terms[0].dtype) for each in (seen, a))
            squares = (seen - clean).square().nan_to_num(0, 0, 0)
            for term, rows in zip(terms, (squares[moved], squares[~moved], clean[moved].square())):
                term.copy_(rows.sum(0))

        with ExitStack() as stack:
            repeats.watch(stack, [(layer.name, self._output.name)])
            glimpse.watch_input(stack, self._output, measure)
            glimpse.run(stack)
        sums = self._probe.gather_rows(torch.cat(terms).unsqueeze(0))
        own, others, scale = sums.sum(0).cpu().split(len(shifts))
        if not others.sum() < _LEAK * own.sum():
            return None
        return (own / scale).nan_to_num(0, 0, 0)


def _is_confined(effects: Tensor, channels: Tensor) -> bool:
    return bool(effects[~channels].sum() <= _LEAK * effects.sum())


def _layouts(outputs: int, queries: int, length: int) -> Iterator[int]:
    """Yield the likely numbers of parts: one, or one for each head of keys and values."""
    yield 1
    groups, rest = divmod(outputs - queries, 2 * length)
    if groups > 1 and not rest and queries // length % groups == 0:
        yield groups
