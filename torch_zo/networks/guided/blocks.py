"""Norms and feed-forward blocks. They act on one token at a time, so errors cross them exactly.

With N a norm, and F(z) = W₂ (f(W₁z) ⊙ W₃z) with or without its last factor, the forms are

    N(x)            a norm alone, as before the head
    x + F(N(x))     a pre-norm block
    N(x) + F(N(x))  a post-norm block, as in BERT

For each position, a pass records x with the norm's 1/σ, and the block's *slopes*: the derivatives
of W₂'s input by the outputs of W₁ and W₃.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..kinds import Layer, Linear
from ..network import Network
from ..products import times


class Activation(NamedTuple):
    """An activation f(y) = y · s(y). A product a with that factor has ∂a/∂y = a · (1/y + s′/s)."""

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
    centred: bool  # True for LayerNorm, and False for RMSNorm
    offset: float  # the norm's scale, less its weight
    inner: dict[str, tuple[str, ...]]  # W₁ and W₃, with the activation of each part of an output
    post_norm: bool = False


class Records(NamedTuple):
    """What a pass kept of a block, one row an item."""

    entrance: Tensor  # x, then 1/σ
    slopes: Tensor  # the activation's slopes; a norm alone has no columns

    @property
    def inputs(self) -> Tensor:
        """The block's input x."""
        return self.entrance[:, :-1]

    def at(self, rows: Tensor) -> "Records":
        """Return the records of these items."""
        return Records(*(each[rows] if each.numel() else each for each in self))


# Gets the name of a field of Records, a function that gives its rows, and that one's arguments.
Keep = Callable[[str, Callable[..., Tensor], list[Tensor]], None]


class Crossing:
    """Carries errors back across one block, from what a pass records of it."""

    def __init__(self, block: Block, last: Layer, layers: Mapping[str, Layer]) -> None:
        self.block, self._last = block, last
        self._norm = None if block.norm is None else layers[block.norm].module
        self._inner = [layers[name] for name in block.inner]
        self._outputs: dict[str, Tensor] = {}

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns in each field of its `Records`, for the fields that have any."""
        slopes = {"slopes": sum(layer.width for layer in self._inner)} if self._inner else {}
        return {"entrance": self._last.width + 1} | slopes

    def watch(self, stack: ExitStack, network: Network, keep: Keep) -> None:
        """Have each field kept as early as can be, so that no large tensor outlives its use."""

        def enter(module: nn.Module, args: Any, kwargs: Any) -> None:
            keep("entrance", self._entrance, [[*args, *kwargs.values()][0]])

        def leave(name: str, module: nn.Module, args: Any, y: Tensor) -> None:
            self._outputs[name] = y

        def finish(module: nn.Module, args: Any, kwargs: Any) -> None:
            if len(self._outputs) == len(self._inner):
                a = [*args, *kwargs.values()][0]
                keep("slopes", self._slopes, [a, *map(self._outputs.pop, self.block.inner)])

        stack.callback(self._outputs.clear)
        first, last = self._norm or self._inner[0].module, self._last.module
        stack.enter_context(first.register_forward_pre_hook(enter, with_kwargs=True))
        for layer in self._inner:
            hook = partial(leave, layer.name)
            stack.enter_context(network.adapted(layer).register_forward_hook(hook))
        if self._inner:
            stack.enter_context(last.register_forward_pre_hook(finish, with_kwargs=True))

    def pull(self, records: Records, own: Tensor, stream: Tensor) -> Tensor:
        """Return the errors at x, from the last layer's `own` and the `stream`'s after it."""
        entrance = records.entrance.to(own)
        if not self._inner:
            return self._through_norm(entrance, own)
        hidden, branch = through(self._last, own), torch.zeros_like(own)
        for layer, slopes in zip(self._inner, records.slopes.chunk(len(self._inner), 1)):
            parts = slopes.unflatten(1, (-1, hidden.shape[1])) * hidden.unsqueeze(1)
            branch += through(layer, parts.flatten(1))
        if self.block.post_norm:
            return self._through_norm(entrance, stream + branch)
        return stream + self._through_norm(entrance, branch)

    def _entrance(self, x: Tensor) -> Tensor:
        return torch.cat([x, inverse_deviations(self._norm, x, self.block.centred)], -1)

    def _slopes(self, a: Tensor, *outputs: Tensor) -> Tensor:
        columns = [
            y.reciprocal().add_(ACTIVATIONS[name].log_slope(y)).mul_(a).nan_to_num_(0, 0, 0)
            for output, names in zip(outputs, self.block.inner.values())
            for y, name in zip(output.chunk(len(names), -1), names)
        ]
        return torch.cat(columns, -1) if len(columns) > 1 else columns[0]

    def _through_norm(self, entrance: Tensor, errors: Tensor) -> Tensor:
        if self._norm is None:
            return errors
        x, inverse_sigma = entrance[:, :-1], entrance[:, -1:]
        errors = errors * (self._norm.weight.to(errors) + self.block.offset)
        if self.block.centred:
            x, errors = (each - each.mean(-1, keepdim=True) for each in (x, errors))
        unit = x * inverse_sigma
        return (errors - unit * (errors * unit).mean(-1, keepdim=True)) * inverse_sigma


def inverse_deviations(norm: Any, x: Tensor, centred: bool) -> Tensor:
    """Return the factor 1/σ by which the norm multiplies each position."""
    eps = getattr(norm, "eps", None) or getattr(norm, "variance_epsilon", None)
    squares = (x - x.mean(-1, keepdim=True) if centred else x).square().mean(-1, keepdim=True)
    return (squares + (eps or torch.finfo(x.dtype).eps)).rsqrt()


def through(layer: Layer, errors: Tensor) -> Tensor:
    """Return the errors at a linear layer's input, from those at its output."""
    assert isinstance(layer, Linear)
    matrix = layer.expanded()
    assert matrix is not None
    return times(errors, matrix)
