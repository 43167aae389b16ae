"""One call of a layer: where its rows and tokens lie, and what it read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..directions import noise
from . import clipping
from .kinds import Layer

# Chosen: the entries to sample for a typical size.
_SAMPLED = 4096


class Pooling(NamedTuple):
    """Where one layer's rows lie in its tensors, and how each row's tokens are pooled.

    `first` and `last` are the shares of a row's error that lie on those tokens. If the rest is
    `uneven` along the row, a mean over the tokens would be biased, so each gets a random sign.
    """

    rows_second: bool = False  # True for the layout (tokens, rows, width), flattened or not
    first: float = 0.0
    last: float = 0.0
    uneven: bool = False


@dataclass(eq=False)
class Call:
    """One call of a layer. Its tensors are seen as a grid of (rows, positions, channels)."""

    layer: Layer
    shape: tuple[int, ...]  # the output's shape, without its channels
    mask: Tensor | None  # (rows, tokens), true except on padding, if the model was given one
    key: int
    size: float  # a typical entry of the output, or of the input if that is larger
    resolution: float  # the machine epsilon of the output's dtype
    inputs: Tensor | None = None  # the inputs as the layer got them, unless they are pooled
    pooled: Tensor | None = None  # one vector of features for each row

    @property
    def count(self) -> int:
        """The number of rows times positions."""
        return math.prod(self.shape)

    def rows(self, pooling: Pooling) -> int | None:
        """Return the call's number of rows, or None if its matrix may hold flattened tokens."""
        if len(self.shape) > 1:
            return self.shape[pooling.rows_second and not self.layer.channels_first]
        return len(self.mask) if self.mask is not None and self.mask.numel() == self.count else None

    def grid(self, x: Tensor, rows: int, pooling: Pooling) -> Tensor:
        """View a linear layer's input as (rows, positions, channels)."""
        if not pooling.rows_second:
            return x.reshape(rows, -1, x.shape[-1])
        if len(self.shape) > 1:
            return x.transpose(0, 1).reshape(rows, -1, x.shape[-1])
        return x.reshape(-1, rows, x.shape[-1]).transpose(0, 1)

    def shifted(self, y: Tensor, shift: Tensor, pooling: Pooling) -> Tensor:
        """Return the output plus a grid, which may have one position for all."""
        rows, shift = len(shift), shift.to(y.device)
        if self.layer.channels_first:
            shift = (shift * self.signs(rows, shift).unsqueeze(-1)).mT.reshape(y.shape)
            return (y + shift).to(y.dtype)
        if pooling.uneven and shift.shape[1] == 1:
            shift = shift * self.signs(rows, shift).unsqueeze(-1)
        moved = (self.grid(y, rows, pooling) + shift).to(y.dtype)
        if not pooling.rows_second:
            return moved.reshape(y.shape)
        if len(self.shape) > 1:
            return moved.reshape(y.transpose(0, 1).shape).transpose(0, 1).contiguous()
        return moved.transpose(0, 1).reshape(y.shape)

    def signs(self, rows: int, like: Tensor) -> Tensor:
        """Return a random sign for each position. With these, pooling has no bias."""
        return noise.values(self.key, 0, self.count, None, like.device).view(rows, -1).to(like)

    def present(self, rows: int, device: torch.device) -> Tensor:
        """Return 1 for each token that is not padding, and 0 for the others."""
        shape = rows, self.count // rows
        if self.mask is None or self.mask.shape != shape:
            return torch.ones(shape, device=device)
        return self.mask.to(device).float()

    def ends(self, rows: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return two masks: of each row's first token, and of its last."""
        present = self.present(rows, device)
        seen = present.cumsum(1)
        return present * (seen == 1), present * (seen == seen[:, -1:])

    def shares(self, rows: int, pooling: Pooling, device: torch.device) -> Tensor:
        """Return each token's weight in its row's features."""
        present = self.present(rows, device)
        if pooling.uneven:
            return present * self.signs(rows, present)
        even = (1 - pooling.first - pooling.last) / present.sum(1, keepdim=True).clamp(min=1)
        if not (pooling.first or pooling.last):
            return even * present
        first, last = self.ends(rows, device)
        return even * present + pooling.first * first + pooling.last * last

    def pool(self, x: Tensor, rows: int, pooling: Pooling) -> tuple[Tensor, Tensor]:
        """Return each row's weighted sum of its positions' inputs, and the sum of those weights."""
        like = x.new_empty(0, dtype=torch.promote_types(x.dtype, torch.float32))
        if self.layer.channels_first:
            weights = self.signs(rows, like)
            sums = self.layer.sums(x, weights.view(self.shape))
        else:
            weights = self.shares(rows, pooling, x.device).to(like)
            sums = self.layer.sums(self.grid(x, rows, pooling), weights)
        return sums, weights.sum(1, keepdim=True)


def typical_size(x: Tensor, y: Tensor) -> Tensor:
    """Return the output's scale, by a median, which ignores a transformer's few huge channels.

    A layer that starts at zero has none, so it takes the scale of its input.
    """
    inputs, outputs = (_sample(t) for t in (x if x.is_floating_point() else y, y))
    inputs = clipping.winsorized(inputs)
    return torch.maximum(1.5 * outputs.abs().median(), inputs.square().mean().sqrt())


def _sample(x: Tensor) -> Tensor:
    stride = x.numel() // _SAMPLED + 1
    while math.gcd(stride, x.numel()) > 1:  # Otherwise some channels would never be seen.
        stride += 1
    return x.reshape(-1)[::stride].float()
