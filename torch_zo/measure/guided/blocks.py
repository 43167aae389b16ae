"""Norms and feed-forward blocks. They act on one token at a time, so errors cross them exactly.

With N a norm, and F(z) = W₂ (f(W₁z) ⊙ W₃z) with or without its last factor, the forms are

    N(x)            a norm alone, as before the head
    x + F(N(x))     a pre-norm block
    N(x) + F(N(x))  a post-norm block, as in BERT

A pass records, for each position, x and the block's *slopes*: 1/σ of the norm, and the derivatives
of W₂'s input by the outputs of W₁ and W₃.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..cross_entropy import CHUNK
from ..layers.kinds import Layer, Linear
from ..layers.network import Network


class Activation(NamedTuple):
    """f(y) = y · s(y). Then a product a with that factor has ∂a/∂y = a · (1/y + s′/s)."""

    of: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor | float]  # s′/s


def _inverse_mills_ratio(y: Tensor) -> Tensor:
    return math.sqrt(2 / math.pi) * (-y.square() / 2).exp() / (-y / math.sqrt(2)).erfc()


ACTIVATIONS = {
    "identity": Activation(lambda y: y, lambda y: 0.0),
    "relu": Activation(torch.relu, lambda y: 0.0),
    "squared relu": Activation(lambda y: y.relu().square(), torch.reciprocal),
    "gelu": Activation(nn.functional.gelu, _inverse_mills_ratio),
    "silu": Activation(nn.functional.silu, lambda y: (-y).sigmoid()),
}


@dataclass(frozen=True)
class Block:
    """The form of a norm, or of a feed-forward block. It is known by its last layer's name."""

    norm: str | None
    centred: bool  # as LayerNorm is, and RMSNorm is not
    offset: float  # the norm's scale, less its weight
    inner: dict[str, tuple[str, ...]]  # W₁ and W₃, with the activation of each part of an output
    post_norm: bool = False


class Crossing:
    """A block and its layers."""

    def __init__(self, block: Block, last: Layer, layers: Mapping[str, Layer]) -> None:
        self.block, self._last = block, last
        self._norm = None if block.norm is None else layers[block.norm].module
        self._inner = [layers[name] for name in block.inner]
        self._widths = [1, *(layer.width for layer in self._inner)]
        self._seen: dict[str, Tensor] = {}

    @property
    def features(self) -> int:
        """The length of x and the slopes together."""
        return self._last.width + sum(self._widths)

    def watch(self, stack: ExitStack, network: Network) -> None:
        """Hold what `records` needs, each time the block runs."""
        stack.callback(self._seen.clear)
        first = self._norm or self._inner[0].module
        stack.enter_context(first.register_forward_pre_hook(self._enter, with_kwargs=True))
        for layer in self._inner:
            hook = partial(self._leave, layer.name)
            stack.enter_context(network.adapted(layer).register_forward_hook(hook))

    def has_run(self, a: Tensor) -> bool:
        """Whether all of it has, on the positions of the last layer's input."""
        shapes = [each.shape[:-1] for each in self._seen.values()]
        return shapes == [a.shape[:-1]] * (1 + len(self._inner))

    def records(self, a: Tensor, shares: Tensor | None) -> Iterator[Tensor]:
        """x and the slopes, some positions at a time; or for each row, weighted by `shares`."""
        tensors = [a, self._seen.pop(""), *map(self._seen.pop, self.block.inner)]
        size = CHUNK // self.features
        if shares is None:
            for parts in zip(*(each.flatten(0, -2).split(size + 1) for each in tensors)):
                yield self._record(*parts)
        else:
            rows = size // a.shape[1] + 1
            for weights, *rest in zip(*(each.split(rows) for each in (shares, *tensors))):
                record = self._record(*rest)
                yield (weights.unsqueeze(1).to(record) @ record).squeeze(1)

    def pull(self, x: Tensor, slopes: Tensor, own: Tensor, stream: Tensor) -> Tensor:
        """The errors at x, from the last layer's `own` and those of the `stream` after it."""
        x, (inverse_sigma, *inner) = x.to(own), slopes.split(self._widths, -1)
        if not inner:
            return self._through_norm(x, inverse_sigma, own)
        hidden, branch = _through(self._last, own), torch.zeros_like(own)
        for layer, each in zip(self._inner, inner):
            parts = each.unflatten(-1, (-1, hidden.shape[-1])) * hidden.unsqueeze(-2)
            branch += _through(layer, parts.flatten(-2))
        if self.block.post_norm:
            return self._through_norm(x, inverse_sigma, stream + branch)
        return stream + self._through_norm(x, inverse_sigma, branch)

    def _enter(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        self._seen[""] = [*args, *kwargs.values()][0]

    def _leave(self, name: str, module: nn.Module, args: Any, y: Tensor) -> None:
        self._seen[name] = y

    def _record(self, a: Tensor, x: Tensor, *outputs: Tensor) -> Tensor:
        dtype = torch.promote_types(a.dtype, torch.float32)
        a, x = a.to(dtype), x.to(a.device, dtype)
        columns = [x, inverse_deviations(self._norm, x, self.block.centred)]
        for output, names in zip(outputs, self.block.inner.values()):
            for y, name in zip(output.to(a).chunk(len(names), -1), names):
                slopes = y.reciprocal().add_(ACTIVATIONS[name].log_slope(y)).mul_(a)
                columns.append(slopes.nan_to_num_(0, 0, 0))
        return torch.cat(columns, -1)

    def _through_norm(self, x: Tensor, inverse_sigma: Tensor, errors: Tensor) -> Tensor:
        if self._norm is None:
            return errors
        errors = errors * (self._norm.weight.to(errors) + self.block.offset)
        if self.block.centred:
            x, errors = (each - each.mean(-1, keepdim=True) for each in (x, errors))
        unit = x * inverse_sigma
        return (errors - unit * (errors * unit).mean(-1, keepdim=True)) * inverse_sigma


def inverse_deviations(norm: Any, x: Tensor, centred: bool) -> Tensor:
    """What the norm multiplies each position by."""
    eps = getattr(norm, "eps", None) or getattr(norm, "variance_epsilon", None)
    squares = (x - x.mean(-1, keepdim=True) if centred else x).square().mean(-1, keepdim=True)
    return (squares + (eps or torch.finfo(x.dtype).eps)).rsqrt()


def _through(layer: Layer, errors: Tensor) -> Tensor:
    assert isinstance(layer, Linear)
    matrix = layer.expanded()
    assert matrix is not None
    return errors @ matrix.to(errors)
