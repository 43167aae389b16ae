"""Measures the errors of attention's queries.

A token's query changes only that token's output, and only in its own head. So a probe adds random
signs u to the queries of all tokens and heads at once, and reads the change Δa of attention's
output. With δ the error at that output, each head of each item then has a slope of its own, and

    slope · u = (δ · Δa / ε) · u

estimates the error of its query. That estimate's noise grows with the channels that share a slope.
So one pass repeats each attention several times, and each repeat probes a few channels of a head.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor

from ...kinds import Layer, Linear
from ..head import Misfit
from ..state import Attention, Source
from ..tracing import Probe, Repeating
from .reading import Reading


def outputs_at(outputs: Tensor, parts: int, width: int, start: int = 0) -> Tensor:
    """Return a view (…, parts, width / parts) of `width` outputs, from `start` in each part."""
    return outputs.unflatten(-1, (parts, -1))[..., start : start + width // parts]


def among_outputs(rows: Tensor, source: Source, layer: Layer) -> Tensor:
    """Return rows of the layer's width, with these as the source's outputs, and zeros elsewhere."""
    if source.width == layer.width:
        return rows
    whole = rows.new_zeros(len(rows), layer.width)
    outputs = outputs_at(whole, source.parts, source.width, source.start)
    outputs.copy_(rows.unflatten(1, (source.parts, -1)))
    return whole


def query_weights(layer: Layer, parts: int, width: int) -> Tensor:
    """Return the tuned weights and bias of each query, as a row of a new matrix."""
    matrix = layer.matrix() if isinstance(layer, Linear) else None
    assert matrix is not None
    bias = matrix.new_zeros(len(matrix)) if layer.bias is None else layer.module.bias
    columns = outputs_at(layer.columns(matrix, bias.unsqueeze(1)).T, parts, width)
    return columns.flatten(1).T.clone()


def measure(name: str, reading: Reading) -> tuple[Tensor, Tensor]:
    """Return the errors of the queries of the layer `name`, and each item's mean |Δa| and |a|."""
    errors, at, parts = reading.errors, reading.at, reading.attention.parts
    signs, length = reading.signs(errors.numel()).view(errors.shape), errors.shape[2]
    count, width = min(reading.repeats, length), errors.shape[1:].numel()
    # Each channel belongs to one repeat, which moves the queries as far as ε on all would.
    turns, size = torch.arange(length, device=at.device) % count, reading.size * count**0.5

    def shift(turn: int, y: Tensor) -> None:
        shifts = (signs * ((turns == turn) * size)).view(len(at), parts, width // parts)
        rows = outputs_at(y.view(-1, y.shape[-1]), parts, width)
        rows.index_put_((at,), shifts.to(y), accumulate=True)

    slopes, moved = [], errors.new_zeros(len(at))
    for change in reading.changes(name, (partial(shift, turn) for turn in range(count))):
        moved += change.abs().mean((1, 2)) / count
        slopes.append(change.mul_(errors).sum(2))
    found = torch.stack(slopes, 2)[..., turns] * signs / size
    sizes = reading.output.flatten(0, -2)[at].to(errors).abs().mean(1)
    return found.flatten(1), torch.stack([moved, sizes], 1)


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
        outputs_at(moved, parts, len(start)).add_(change.unflatten(1, (parts, -1)))
        return moved.view(y.shape)
