"""Measures the errors of the keys and values by which a classifier's one token reads its row.

Only one token's output counts, so in each head the errors of all keys lie along one vector, and so
do those of all values. What is left to measure is one weight for each token:

- Values. A probe adds to each token's value a mark in a channel of its own. The output's change in
  that channel is the token's weight. The vector is δ, the error at attention's output.
- Keys. A probe moves each token's key along the reading token's query, by a random sign. Then
  slope · sign estimates the weight, as it does for a query's channels in queries.py.

A head's gradient is its vector times the weighted sum of the layer's inputs. So a step keeps a row
for each head of each item, however long the text is.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...calls import typical_size
from ...kinds import Layer
from ..head import Misfit
from ..state import Attention, Source
from ..tracing import Repeating
from .queries import outputs_at
from .reading import Reading

# Takes what to add to the outputs in each repeat, and yields the change of the reading tokens.
_Changes = Callable[[Iterable[Tensor]], Iterator[Tensor]]


class Context:
    """Follows one attention through a pass, and probes its keys and values."""

    def __init__(self, name: str, attention: Attention, layers: Mapping[str, Layer]) -> None:
        self._name, self._attention, self._layers = name, attention, layers
        self._inputs: dict[str, Tensor] = {}
        self._queries: list[Tensor] = []

    def watch(self, stack: ExitStack, repeating: Repeating) -> None:
        """Hold the layers' inputs, and the queries, until `measure` has used them."""

        def note(name: str, x: Tensor, y: Tensor) -> None:
            self._inputs[name] = x
            repeating.sizes.setdefault(name, typical_size(x, y))

        def note_queries(module: nn.Module, args: Any, y: Tensor) -> None:
            self._queries = self._queries or [y.clone()]

        targets = self._attention.context(self._name)
        for key in targets:
            repeating.measured |= {(key, "errors"): [], (key, "inputs"): []}
        for name in dict.fromkeys(each.layer for each in targets.values()):
            repeating.watch(stack, self._layers[name], partial(note, name))
        module = repeating.probe.network.whole(self._layers[self._name])
        stack.enter_context(module.register_forward_hook(note_queries))

    def measure(self, repeating: Repeating, reading: Reading) -> None:
        """Record, for each head of each item, the vector and the weighted sum of the inputs."""
        attention, values = self._attention, self._attention.values
        assert values is not None
        shape = self._inputs[values.layer].shape[:-1]
        if len(shape) != 2 or shape[0] != len(reading.output):
            raise Misfit(f"layer {values.layer!r} no longer has rows of tokens")
        signs, errors = reading.signs(shape.numel()).view(shape), reading.errors
        weights = _value_weights(self._changes(reading, values), reading, signs)
        found = {"values": (errors, weights)}
        if attention.keys:
            along = self._along_queries(reading, attention.keys)
            changes, signs = self._changes(reading, attention.keys), reading.signs(shape.numel())
            slopes = _key_weights(changes, reading, signs.view(shape), along, weights.abs())
            heads = along.repeat_interleave(attention.heads // along.shape[1], 1)
            found["keys"] = heads[reading.rows], slopes
        for key, target in attention.context(self._name).items():
            vectors, weights = found[target.role]
            lengths = weights.abs().sum(2, keepdim=True)
            weights = (weights / lengths).nan_to_num(0, 0, 0)
            sums = (weights @ self._inputs[target.layer][reading.rows].to(weights)).flatten(0, 1)
            features = self._layers[target.layer].columns(sums, weights.sum(2).view(-1, 1))
            repeating.measured[key, "errors"].append((vectors * lengths).flatten(1))
            repeating.measured[key, "inputs"].append(
                features.unflatten(0, weights.shape[:2]).flatten(1)
            )
        self._inputs, self._queries = {}, []

    def _changes(self, reading: Reading, source: Source) -> _Changes:
        def shift(added: Tensor, y: Tensor) -> None:
            outputs = outputs_at(y, source.parts, source.width, source.start)
            added = added.expand(-1, -1, source.width // added.shape[-1], -1)
            outputs += added.reshape(outputs.shape).to(y)

        return lambda each: reading.changes(source.layer, (partial(shift, x) for x in each))

    def _along_queries(self, reading: Reading, keys: Source) -> Tensor:
        """Return a unit vector for each row and each head of keys, which queries may share."""
        _, heads, length = reading.errors.shape
        queries = self._queries[0].flatten(0, -2)[reading.tokens].to(reading.errors)
        queries = outputs_at(queries, self._attention.parts, heads * length)
        groups = queries.reshape(len(queries), keys.width // length, -1, length)
        return nn.functional.normalize(groups.sum(2), dim=2)


def _value_weights(changes: _Changes, reading: Reading, signs: Tensor) -> Tensor:
    """Return the weights (items, heads, tokens). In a long row, tokens must share a channel."""
    count, length = signs.shape[1], reading.errors.shape[2]
    repeats = min(reading.repeats, -(-count // length))
    slots = torch.arange(count, device=signs.device) % (repeats * length)
    # A weight may be as small as 1/tokens. Its mark must still outweigh the output's rounding.
    size = length * reading.output.abs().mean(dtype=signs.dtype)
    channels = torch.arange(repeats * length, device=signs.device).view(repeats, 1, 1, length)
    marks = ((slots.view(-1, 1, 1) == own) * (size * signs[..., None, None]) for own in channels)
    return torch.cat([*changes(marks)], 2)[..., slots] * signs[reading.rows].unsqueeze(1) / size


def _key_weights(
    changes: _Changes, reading: Reading, signs: Tensor, along: Tensor, heeded: Tensor
) -> Tensor:
    """Return the weights (items, heads, tokens).

    The tokens of one repeat share its slope in proportion to how much they are `heeded`.
    """
    count = min(reading.repeats, signs.shape[1])
    turns = torch.arange(signs.shape[1], device=signs.device) % count
    members = nn.functional.one_hot(turns, count).to(signs)
    shifts = (
        (signs * own * reading.size)[..., None, None] * along.unsqueeze(1) for own in members.T
    )
    slopes = torch.stack([(each * reading.errors).sum(2) for each in changes(shifts)], 2)
    shares = (heeded / (heeded @ members)[..., turns]).nan_to_num(0, 0, 0)
    return slopes[..., turns] * shares * signs[reading.rows].unsqueeze(1) / reading.size


def by_heads(errors: Tensor, heads: int, width: int) -> Tensor:
    """Return a row of `width` for each head and item, with that head's errors in its channels."""
    vectors = errors.unflatten(1, (heads, -1)).transpose(0, 1)
    groups = torch.eye(width // vectors.shape[2], dtype=errors.dtype, device=errors.device)
    places = groups.repeat_interleave(heads // len(groups), 0)
    return (places[:, None, :, None] * vectors.unsqueeze(2)).reshape(-1, width)
