"""Directions that move every coordinate at once."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .. import checks
from .base import Directions
from .noise import TABLE_SIZE, Source, midpoints


def _independent_weights(variance: float, fourth_moment: float) -> tuple[float, float, float]:
    off_diagonal, diagonal = 1 / (2 * variance**2), 1 / (fourth_moment - variance**2)
    return off_diagonal, diagonal - off_diagonal, -variance * diagonal


@cache
def _normal_quantiles() -> Tensor:
    quantiles = torch.special.ndtri(midpoints())
    return (quantiles / quantiles.square().mean().sqrt()).float()


class Rademacher(Directions):
    """Entries ±1, as in SPSA. The fastest to generate."""

    name = "rademacher"


class Gaussian(Directions):
    """Standard normal entries, taken from a table of 65,536 quantiles."""

    name = "gaussian"

    def table(self) -> Tensor:
        return _normal_quantiles()

    def hessian_weights(self, size: int) -> tuple[float, float, float]:
        return 0.5, 0.0, -0.5


class Sphere(Gaussian):
    """Uniform on the sphere ‖v‖² = d."""

    name = "sphere"
    streams = False

    def draw(self, source: Source) -> Tensor:
        drawn = super().draw(source)
        return drawn * (math.sqrt(source.size) / drawn.norm(dim=-1, keepdim=True))

    def hessian_weights(self, size: int) -> tuple[float, float, float]:
        return (size + 2) / (2 * size), 0.0, -0.5


class Uniform(Directions):
    """Entries uniform on [−half_width, half_width]. The default has variance 1."""

    name = "uniform"

    def __init__(self, half_width: float = math.sqrt(3)) -> None:
        self.half_width = checks.number("half_width", half_width, above=True)
        self.variance = self.half_width**2 / 3
        self._table = (self.half_width * (2 * midpoints() - 1)).float()

    def arguments(self) -> tuple[Any, ...]:
        return (self.half_width,)

    def table(self) -> Tensor:
        return self._table

    def hessian_weights(self, size: int) -> tuple[float, float, float]:
        return _independent_weights(self.variance, self.half_width**4 / 5)


class AsymmetricBernoulli(Directions):
    """Entries 1 + skew with probability 1/(2 + skew), and −1 otherwise.

    The probability is rounded to a multiple of 2⁻¹⁶, and the upper value follows it.
    """

    name = "asymmetric_bernoulli"

    def __init__(self, skew: float = 1.0) -> None:
        self.skew = checks.number("skew", skew, 1e-4, 14.0)
        upper = round(TABLE_SIZE / (2 + self.skew)) / TABLE_SIZE
        self.variance = high = 1 / upper - 1
        self._fourth_moment = upper * high**4 + 1 - upper
        self._table = torch.where(midpoints() < upper, high, -1.0).float()

    def arguments(self) -> tuple[Any, ...]:
        return (self.skew,)

    def table(self) -> Tensor:
        return self._table

    def hessian_weights(self, size: int) -> tuple[float, float, float]:
        return _independent_weights(self.variance, self._fourth_moment)
