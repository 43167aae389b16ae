"""The four projections of nn.MultiheadAttention, which uses their weights and calls no module."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..hooks import replace_method
from ..products import Product
from .base import Hook, Layer, stand_in
from .linear import Linear


class _InputProjection(nn.Module):
    """Projects the queries, the keys or the values, with the attention's own parameters."""

    def __init__(self, attention: nn.MultiheadAttention, index: int) -> None:
        super().__init__()
        self._of = attention, index  # In a tuple, or it would become a submodule.

    @property
    def weight(self) -> Tensor:
        attention, index = self._of
        if attention.in_proj_weight is None:
            return getattr(attention, f"{'qkv'[index]}_proj_weight")
        return attention.in_proj_weight.chunk(3)[index]

    @property
    def bias(self) -> Tensor | None:
        attention, index = self._of
        return None if attention.in_proj_bias is None else attention.in_proj_bias.chunk(3)[index]

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight, self.bias)


@dataclass(frozen=True, eq=False, kw_only=True)
class Projection(Linear):
    """One of attention's four projections.

    `parts` has them all, and the first three may share tensors.
    """

    attention: nn.MultiheadAttention
    parts: tuple[nn.Module, ...]

    primary = False

    @property
    def home(self) -> nn.Module:
        return self.attention

    def watch(self, stack: ExitStack, hook: Hook) -> None:
        Layer.watch(self, stack, hook)  # No part has a `forward` that needs looking into.

    def expose(self, stack: ExitStack) -> None:
        if getattr(self.attention.forward, "func", None) is not _attend:
            replace_method(
                stack, self.attention, "forward", partial(_attend, self.attention, self.parts)
            )

    def products(self, left: Tensor, right: Tensor, rates: Mapping[Tensor, float]) -> list[Product]:
        index, found = self.parts.index(self.module), super().products(left, right, rates)
        margins = index * self.width, (2 - index) * self.width  # within a tensor of all three
        return [
            each._replace(left=nn.functional.pad(each.left, margins))
            if len(each.param) > self.width
            else each
            for each in found
        ]


def projections(name: str, attention: nn.MultiheadAttention) -> list[Projection]:
    """Return the attention's four projections, with all their parameters."""
    parts = (*(_InputProjection(attention, index) for index in range(3)), attention.out_proj)
    packed, out = attention.in_proj_weight, attention.out_proj
    weights = [getattr(attention, f"{c}_proj_weight") if packed is None else packed for c in "qkv"]
    tensors = [*((weight, attention.in_proj_bias) for weight in weights), (out.weight, out.bias)]
    names = (f"{name}.{each}_proj".lstrip(".") for each in ("q", "k", "v", "out"))
    return [
        Projection(each, part, weight, bias, attention=attention, parts=parts)
        for each, part, (weight, bias) in zip(names, parts, tensors)
    ]


def _attend(
    attention: nn.MultiheadAttention,
    parts: tuple[nn.Module, ...],
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *args: Any,
    **kwargs: Any,
) -> tuple[Tensor, Tensor | None]:
    """Compute the same attention, by calling the projections around an identity copy."""
    weight = attention.out_proj.weight
    eye = torch.eye(len(weight), dtype=weight.dtype, device=weight.device)
    bare = stand_in(attention, in_proj_weight=eye.repeat(3, 1), in_proj_bias=None)
    bare._qkv_same_embed_dim = True
    bare._modules["out_proj"] = stand_in(attention.out_proj, weight=eye, bias=None)
    projected = [part(x) for part, x in zip(parts, (query, key, value))]
    mixed, weights = nn.MultiheadAttention.forward(bare, *projected, *args, **kwargs)
    return parts[-1](mixed), weights
