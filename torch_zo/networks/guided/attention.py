"""Measures the errors of attention's queries. It treats attention itself as a black box.

A token's query changes only that token's output, and only in its own head. So a probe adds random
signs u to the queries of every attention at once. At each one's output it reads the change Δa, and
puts the clean value back, so that later layers see clean inputs. With δ the error at that output,
each head of each item then has a slope of its own, and

    slope · u = (δ · Δa / ε) · u

estimates the error of its query.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...directions import noise
from ..kinds import Layer, Linear
from .batch import Batch
from .captures import Capture
from .head import Misfit
from .state import Attention
from .tracing import Probe, Repeating

# Chosen: a probe should change attention's output by this share, which outweighs the rounding of
# 16 bits and is still nearly linear.
CHANGE = 0.1
# Guard: a probe's size changes by at most this factor in a step.
_RESIZING = 4.0


def queries_of(outputs: Tensor, parts: int, width: int) -> Tensor:
    """Return a view (…, parts, width / parts) of the `width` queries among a layer's outputs."""
    return outputs.unflatten(-1, (parts, -1))[..., : width // parts]


def among_outputs(rows: Tensor, parts: int, layer: Layer) -> Tensor:
    """Return rows of the layer's width, which have these as their queries, and zeros elsewhere."""
    if rows.shape[1] == layer.width:
        return rows
    whole = rows.new_zeros(len(rows), layer.width)
    queries_of(whole, parts, rows.shape[1]).copy_(rows.unflatten(1, (parts, -1)))
    return whole


def query_weights(layer: Layer, parts: int, width: int) -> Tensor:
    """Return the tuned weights and bias of each query, as a row of a new matrix."""
    matrix = layer.matrix() if isinstance(layer, Linear) else None
    assert matrix is not None
    bias = matrix.new_zeros(len(matrix)) if layer.bias is None else layer.module.bias
    columns = queries_of(layer.columns(matrix, bias.unsqueeze(1)).T, parts, width)
    return columns.flatten(1).T.to(torch.promote_types(matrix.dtype, torch.float32), copy=True)


def errors(attention: Attention, signs: Tensor, changes: Tensor, at_output: Tensor) -> Tensor:
    """Return one probe's estimate of the queries' errors, from those at attention's output."""
    slopes = (changes * at_output).unflatten(1, (attention.heads, -1)).sum(2, keepdim=True)
    return (slopes * signs.unflatten(1, (attention.heads, -1))).flatten(1)


def relative_change(changes: Tensor, clean: Tensor) -> Tensor:
    """Return how far a probe of size 1 moves attention's output, as a share of that output."""
    return changes.abs().mean() / clean.to(changes).abs().mean()


def resized(attention: Attention, change: float) -> Attention:
    """Return the attention with the size for its next probes, after one made this `change`."""
    factor = (CHANGE / change) ** 0.5 if change > 0 else 1.0
    return replace(attention, size=attention.size * min(max(factor, 1 / _RESIZING), _RESIZING))


class QuerySigns(Probe):
    """The probe. `sizes` has ε for each layer of queries, and `sample` numbers the signs."""

    def __init__(
        self,
        batch: Batch,
        attentions: Mapping[str, Attention],
        captures: Mapping[str, Capture],
        sizes: Mapping[str, float],
        sample: int,
    ) -> None:
        self._batch, self._attentions, self._captures = batch, attentions, captures
        self._sizes, probe = sizes, batch.probe
        self._key = noise.fold(probe.space.key(noise.SECOND + sample), probe.rank)
        self._calls, self._places = Counter[str](), dict[str, tuple[int, Tensor]]()

    def watch(self, stack: ExitStack, repeating: Repeating) -> None:
        for name, attention in self._attentions.items():
            repeating.measured |= {(name, "signs"): [], (name, "changes"): []}
            repeating.watch(
                stack, self._captures[name].layer, partial(self._shift, repeating, name)
            )
            output = self._captures[attention.output].layer
            repeating.watch_input(stack, output, partial(self._restore, repeating, name))

    def _shift(self, repeating: Repeating, name: str, x: Tensor, y: Tensor) -> Tensor | None:
        attention, call = self._attentions[name], self._calls[name]
        if call == len(repeating.items.heads):
            return None
        at = self._captures[name].tokens(repeating.items, call, y, repeating.padding)
        assert at is not None
        width, key = self._batch.vital[attention.output].shape[1], self._calls.total()
        signs = noise.values(noise.fold(self._key, key), 0, len(at) * width, None, y.device)
        signs = signs.view(len(at), width)
        self._calls[name], self._places[name] = call + 1, (call, at)
        repeating.measured[name, "signs"].append(signs.to(y.dtype))
        moved = y.flatten(0, -2).clone()
        queries_of(moved, attention.parts, width).index_put_(
            (at,), (signs.to(y.dtype) * self._sizes[name]).unflatten(1, (attention.parts, -1)), True
        )
        return moved.view(y.shape)

    def _restore(self, repeating: Repeating, name: str, a: Tensor) -> Tensor | None:
        if name not in self._places:
            return None
        call, at = self._places.pop(name)
        clean = repeating.items.among(call, self._batch.vital[self._attentions[name].output])
        if a.shape[-1] != clean.shape[1]:
            raise Misfit(f"the attention after {name!r} has another width than before")
        rows, wide = a.flatten(0, -2).clone(), torch.promote_types(a.dtype, torch.float32)
        changes = rows[at].to(wide).sub_(clean).div_(self._sizes[name])
        repeating.measured[name, "changes"].append(changes)
        return rows.index_put_((at,), clean.to(rows)).view(a.shape)


class FirstQueries(Probe):
    """Runs the model with the queries that its layers would have given before they were tuned."""

    def __init__(self, attentions: Mapping[str, Attention], layers: Mapping[str, Layer]) -> None:
        self._attentions, self._layers = attentions, layers

    def watch(self, stack: ExitStack, repeating: Repeating) -> None:
        for name, attention in self._attentions.items():
            layer = self._layers[name]
            repeating.watch(stack, layer, partial(self._undo, layer, attention))

    @staticmethod
    def _undo(layer: Layer, attention: Attention, x: Tensor, y: Tensor) -> Tensor:
        start, parts = attention.start, attention.parts
        assert start is not None
        if (now := query_weights(layer, parts, len(start))).shape != start.shape:
            raise Misfit(f"layer {layer.name!r} has other trainable parameters than before")
        back = start.to(now.device) - now
        rows, moved = x.flatten(0, -2), y.flatten(0, -2).clone()
        change = layer.columns(rows, rows.new_ones(len(rows), 1)) @ back.T.to(rows)
        queries_of(moved, parts, len(start)).add_(change.unflatten(1, (parts, -1)))
        return moved.view(y.shape)
