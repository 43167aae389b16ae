"""The scales and shifts of normalization layers."""

import inspect
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..products import Product
from .base import Layer, stand_in

CHANNEL_NORMS = nn.GroupNorm, nn.modules.batchnorm._NormBase


@dataclass(frozen=True, eq=False)
class Norm(Layer):
    """The scale and shift of a norm: a is the normalized input, and W is diagonal."""

    @property
    def width(self) -> int:
        return len(self.module.weight)

    @property
    def fan_in(self) -> int:
        return self.width

    @property
    def groups(self) -> int:
        return self.width

    def read(self, x: Tensor) -> Tensor:
        """Return the output at a scale of one, less that at zero.

        So the formula need not be known.
        """
        scale, forward = self.module.weight, type(self.module).forward
        ones, zeros = torch.ones_like(scale), torch.zeros_like(scale)
        return forward(stand_in(self.module, weight=ones), x) - forward(
            stand_in(self.module, weight=zeros), x
        )

    def moves(self, features: Tensor, left: Tensor, right: Tensor) -> Tensor:
        moves = features.new_zeros(len(features), self.width)
        if self.weight is not None:
            moves += features[:, : self.width] * (left * right[:, : self.width]).sum(0)
        if self.bias is not None:
            moves += features[:, -1:] * (right[:, -1] @ left)
        return moves

    def _weight_products(self, left: Tensor, right: Tensor) -> list[Product]:
        assert self.weight is not None
        return [Product(self.weight, (left * right).sum(0, keepdim=True), left.new_ones(1, 1))]


@dataclass(frozen=True, eq=False)
class ChannelNorm(Norm):
    """BatchNorm, GroupNorm and InstanceNorm."""

    channels_first = True

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        return (x.to(weights) * weights.unsqueeze(1)).reshape(*x.shape[:2], -1).sum(2)


def is_norm(module: nn.Module) -> bool:
    """True if it looks like LayerNorm or RMSNorm, which many libraries define for themselves."""
    own = module._parameters
    vectors = all(p is None or p.ndim == 1 for p in own.values())
    named = type(module).__name__.endswith("Norm") or isinstance(module, CHANNEL_NORMS)
    if not (named and vectors and own.get("weight") is not None) or module._modules:
        return False
    return len(inspect.signature(type(module).forward).parameters) == 2  # self and the input
