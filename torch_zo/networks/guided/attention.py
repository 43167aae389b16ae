"""Measures the errors of attention's queries. It treats attention itself as a black box.

A token's query changes only that token's output, and only in its own head. So a probe adds random
signs u to the queries of all tokens and heads at once, and reads the change Δa of attention's
output. With δ the error at that output, each head of each item then has a slope of its own, and

    slope · u = (δ · Δa / ε) · u

estimates the error of its query. That estimate's noise grows with the channels that share a slope.
So one pass repeats each attention several times, and each repeat probes a few channels of a head.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...directions import noise
from ..kinds import Layer, Linear
from .captures import Capture
from .head import Misfit
from .repeats import Repeats
from .state import Attention
from .tracing import CHANGE, Probe, Repeating

# Guard: a probe's size changes by at most this factor in a step.
_RESIZING = 4.0
# Chosen: the least and the most repeats of an attention in one pass. A head with no more channels
# than repeats is measured exactly.
_FEWEST_REPEATS, _MOST_REPEATS = 2, 16
# Derived: for a token, a block takes 12 · width² products, and its attention 2 · width · positions.
# So this many times width / positions repeats cost as much as the pass itself.
_REPEATS_IN_A_PASS = 6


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


def resized(attention: Attention, change: float) -> Attention:
    """Return the attention with the size for its next probes, after one made this `change`."""
    factor = (CHANGE / change) ** 0.5 if change > 0 else 1.0
    return replace(attention, size=attention.size * min(max(factor, 1 / _RESIZING), _RESIZING))


def _repeats_for(output: Tensor) -> int:
    *_, positions, width = output.shape
    return min(max(_REPEATS_IN_A_PASS * width // positions, _FEWEST_REPEATS), _MOST_REPEATS)


class QuerySigns(Probe):
    """The probe. By layer of queries, `sizes` has ε, and `errors` this rank's δ.

    It measures the "errors" of the queries, and the "changes": each item's mean |Δa| and |a|.
    """

    def __init__(
        self,
        attentions: Mapping[str, Attention],
        captures: Mapping[str, Capture],
        repeats: Repeats,
        sizes: Mapping[str, float],
        errors: Mapping[str, Tensor],
    ) -> None:
        self._attentions, self._captures, self._repeats = attentions, captures, repeats
        self._sizes, self._errors, self._calls = sizes, errors, 0

    def watch(self, stack: ExitStack, repeating: Repeating) -> None:
        self._repeats.watch(stack, [(k, each.output) for k, each in self._attentions.items()])
        for name, attention in self._attentions.items():
            repeating.measured |= {(name, "errors"): [], (name, "changes"): []}
            output = self._captures[attention.output].layer
            repeating.watch_input(stack, output, partial(self._measure, repeating, name))

    def _measure(self, repeating: Repeating, name: str, a: Tensor) -> None:
        attention, probe = self._attentions[name], repeating.probe
        if (call := len(repeating.measured[name, "errors"])) == len(repeating.items.heads):
            return
        errors = repeating.items.among(call, self._errors[name]).to(a.device)
        if a.shape[-1] != errors.shape[1]:
            raise Misfit(f"the attention after {name!r} has another width than before")
        at = self._captures[name].tokens(repeating.items, call, a, repeating.padding)
        assert at is not None
        self._calls += 1
        key = noise.fold(noise.fold(probe.space.key(noise.SECOND), probe.rank), self._calls)
        signs = noise.values(key, 0, errors.numel(), None, a.device).view(errors.shape).to(errors)
        length = errors.shape[1] // attention.heads
        count = min(_repeats_for(a), length)
        # Each channel belongs to one repeat, which moves the queries as far as ε on all would.
        turns = torch.arange(errors.shape[1], device=a.device) % length % count
        size = self._sizes[name] * count**0.5

        def shift(turn: int, y: Tensor) -> None:
            shifts = (signs * ((turns == turn) * size)).unflatten(1, (attention.parts, -1))
            rows = queries_of(y.view(-1, y.shape[-1]), attention.parts, errors.shape[1])
            rows.index_put_((at,), shifts.to(y), accumulate=True)

        clean, slopes, moved = a.flatten(0, -2)[at].to(errors), [], errors.new_zeros(len(at))
        shifts = (partial(shift, turn) for turn in range(count))
        for probed in self._repeats.outputs(name, attention.output, shifts):
            change = probed.flatten(0, -2)[at].to(errors).sub_(clean)
            moved += change.abs().mean(1) / count
            slopes.append(change.mul_(errors).unflatten(1, (attention.heads, -1)).sum(2))
        found = torch.stack(slopes, 2)[..., turns[:length]].flatten(1) * signs / size
        repeating.measured[name, "errors"].append(found)
        repeating.measured[name, "changes"].append(torch.stack([moved, clean.abs().mean(1)], 1))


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
