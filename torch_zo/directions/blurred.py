"""Directions whose neighbouring entries move together, as the pixels of an image do."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .. import checks
from .isotropic import Gaussian
from .noise import Source

# Chosen: the kernel ends where it has fallen to about a hundredth.
_REACH = 3
# Chosen: up to this length a dense product is quicker than a few shifted sums.
_LONGEST_MATRIX = 256


class Blurred(Gaussian):
    """Gaussian entries, blurred over `sigma` elements along each parameter's last `axes` axes.

    Entries keep a variance of 1. A parameter with fewer axes is not blurred. With covariance C,
    a step follows C times the gradient: the minimum is the same, and coarse features come first.

    >>> import torch, torch_zo as zo
    >>> image = torch.zeros(3, 32, 32, requires_grad=True)
    >>> opt = zo.ZOSGD([image], directions=zo.directions.Blurred(0.8))
    """

    name = "blurred"
    streams = white = False

    def __init__(self, sigma: float = 0.8, axes: int = 2) -> None:
        self.sigma, self.axes = checks.positive("sigma", sigma), checks.integer("axes", axes)

    def arguments(self) -> tuple[Any, ...]:
        return self.sigma, self.axes

    def draw(self, source: Source) -> Tensor:
        return self._filtered(super().draw(source), source.shapes, "colour")

    def correlated(self, flat: Tensor, shapes: Sequence[torch.Size]) -> Tensor:
        return self._filtered(self._filtered(flat, shapes, "transpose"), shapes, "colour")

    def smoothed(self, flat: Tensor, shapes: Sequence[torch.Size]) -> Tensor:
        return self._filtered(flat, shapes, "mean")

    def check_shapes(self, shapes: Sequence[torch.Size]) -> None:
        if all(len(shape) < self.axes for shape in shapes):
            raise ValueError(
                f"Blurred directions need a parameter with at least {self.axes} axes. Keep the "
                "parameter in the shape of its image, or lower axes."
            )

    def _filtered(self, flat: Tensor, shapes: Sequence[torch.Size], kind: str) -> Tensor:
        parts = list(flat.split([shape.numel() for shape in shapes], -1))
        for at, shape in enumerate(shapes):
            if len(shape) >= self.axes and shape.numel():
                part = parts[at].unflatten(-1, shape)
                for axis in range(-self.axes, 0):
                    part = _along(part, axis, self.sigma, kind)
                parts[at] = part.flatten(-len(shape))
        return torch.cat(parts, -1)


def _along(values: Tensor, axis: int, sigma: float, kind: str) -> Tensor:
    """Filter one axis, by a matrix product unless it is long."""
    length = values.shape[axis]
    if length > _LONGEST_MATRIX:
        return _shifted_sums(values.movedim(axis, -1), sigma, kind).movedim(-1, axis)
    matrix = _matrix(length, sigma, kind, values.dtype, values.device)
    if axis == -1:
        return values @ matrix
    return (matrix.T @ values.flatten(axis + 1)).view(values.shape)


@lru_cache(maxsize=32)
def _matrix(
    length: int, sigma: float, kind: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return _shifted_sums(torch.eye(length, dtype=dtype, device=device), sigma, kind)


def _shifted_sums(values: Tensor, sigma: float, kind: str) -> Tensor:
    """Filter the last axis. Each output is scaled to keep a variance of 1, or else the mean."""
    reach = min(math.ceil(_REACH * sigma), values.shape[-1] - 1)
    taps = [math.exp(-((shift / sigma) ** 2) / 2) for shift in range(1, reach + 1)]

    def summed(rows: Tensor, power: int) -> Tensor:
        total = rows.clone()
        for shift, tap in enumerate(taps, 1):
            total[..., shift:].add_(rows[..., :-shift], alpha=tap**power)
            total[..., :-shift].add_(rows[..., shift:], alpha=tap**power)
        return total

    power = 1 if kind == "mean" else 2
    scale = summed(values.new_ones(values.shape[-1]), power) ** (-1 / power)
    return summed(values * scale, 1) if kind == "transpose" else summed(values, 1).mul_(scale)
