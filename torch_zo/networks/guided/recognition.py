"""Recognizes norms and feed-forward blocks by the values that pass through them, not by names."""

import itertools
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors import thinned
from ..kinds import Layer, Linear, Norm
from .blocks import ACTIVATIONS, Block, inverse_deviations

# Chosen: values are compared at this many positions, and must agree within this share of their
# size. That allows for bfloat16, and for the approximations of GELU.
_POSITIONS, _TOLERANCE = 8, 0.05
# Chosen: a block spans at most this many calls, its adapters' included.
_SPAN = 24


class _Call(NamedTuple):
    layer: Layer
    inputs: Tensor
    outputs: Tensor
    alive: Callable[[], Tensor | None]  # the whole output, while the model holds it

    def latest_outputs(self) -> Tensor:
        """Return the outputs as they are now. A later operation may have overwritten them."""
        whole = self.alive()
        return self.outputs if whole is None else _sample(whole)


class Recognizer:
    """Recognizes blocks from a pass's calls, which it must get in order."""

    def __init__(self) -> None:
        self.blocks: dict[str, Block] = {}
        self._recent: deque[_Call] = deque(maxlen=_SPAN)

    def note(self, layer: Layer, x: Tensor, y: Tensor) -> None:
        """Take note of a call of a norm, or of a linear layer with its adapters."""
        if not x.numel() or x.ndim < 2 or x.shape[:-1] != y.shape[:-1]:
            return
        call = _Call(layer, _sample(x), _sample(y), weakref.ref(y))
        block = _norm(call) if isinstance(layer, Norm) else self._feed_forward(call)
        if block is not None:
            self.blocks[layer.name] = block
        self._recent.append(call)

    def _feed_forward(self, last: _Call) -> Block | None:
        """Return the block that `last` ends, if its input is an activation of a recent output."""
        calls = [each for each in reversed(self._recent) if _could_feed(each, last)]
        trials = ((_mismatch(last.inputs, made), inner) for inner, made in _products(calls, last))
        error, inner = min(trials, key=lambda trial: trial[0], default=(1.0, {}))
        members = [each for each in (last, *calls) if each is last or each.layer.name in inner]
        if not error < _TOLERANCE or not all(has_matrix(each.layer) for each in members):
            return None
        for call in reversed(self._recent):
            norm = self.blocks.get(call.layer.name) if isinstance(call.layer, Norm) else None
            if norm and _mismatch(members[1].inputs, call.outputs) < _TOLERANCE:
                return Block(norm.norm, norm.centred, norm.offset, inner)
        return Block(None, False, 0.0, inner)


def _norm(call: _Call) -> Block | None:
    """Recognize LayerNorm or RMSNorm, whose scale is its weight or, in Gemma, one plus that."""
    module, x, y = call.layer.module, call.inputs, call.outputs
    if module.weight.is_meta or module.weight.shape != x.shape[1:] or x.shape != y.shape:
        return None
    if getattr(module, "bias", None) is not None:
        y = y - module.bias.to(y)

    def error(form: tuple[bool, float]) -> float:
        centred, offset = form
        unit = (x - centred * x.mean(1, keepdim=True)) * inverse_deviations(module, x, centred)
        return float((unit * (module.weight.to(x) + offset) - y).abs().sum() / y.abs().sum())

    best = min(itertools.product((False, True), (0.0, 1.0)), key=error)
    return Block(call.layer.name, *best, {}) if error(best) < _TOLERANCE else None


def _could_feed(call: _Call, last: _Call) -> bool:
    """True if `call` could be the first layer of the block that `last` ends.

    One layer may give both factors side by side, but an adapter's two halves are no block.
    """
    count, width = last.inputs.shape
    if call.outputs.equal(last.inputs):
        return False
    fitting = call.outputs.shape in ((count, width), (count, 2 * width))
    return fitting and isinstance(call.layer, Linear) and call.layer.fan_in == last.layer.width


def _products(
    calls: list[_Call], last: _Call
) -> Iterator[tuple[dict[str, tuple[str, ...]], Tensor]]:
    """Return each form that these calls allow, and what it would give."""
    for call, (name, activation) in itertools.product(calls, ACTIVATIONS.items()):
        if name == "identity":
            continue
        own, y = call.layer.name, call.latest_outputs()
        if y.shape != last.inputs.shape:
            left, right = y.chunk(2, 1)
            yield {own: (name, "identity")}, activation.of(left) * right
            yield {own: ("identity", name)}, left * activation.of(right)
            continue
        yield {own: (name,)}, activation.of(y)
        for other in calls:
            beside = other is not call and other.inputs.equal(call.inputs)
            if beside and other.outputs.shape == y.shape:
                made = activation.of(y) * other.latest_outputs()
                yield {own: (name,), other.layer.name: ("identity",)}, made


def _mismatch(seen: Tensor, made: Tensor) -> float:
    """Return the error relative to `seen`.

    It ignores a factor and zeros, both of which dropout brings.
    """
    if seen.shape != made.shape:
        return torch.inf
    made = made * (seen != 0)
    error = (seen / seen.abs().sum() - made / made.abs().sum()).abs().sum()
    return float(error.nan_to_num(torch.inf))


def has_matrix(layer: Layer) -> bool:
    """True if it is a linear layer whose weights can be read as floats."""
    matrix = layer.expanded() if isinstance(layer, Linear) else None
    return matrix is not None and matrix.shape == (layer.width, layer.fan_in)


def _sample(x: Tensor) -> Tensor:
    return thinned(x.flatten(0, -2), _POSITIONS).to("cpu", torch.float32, copy=True)
