"""The whole d × d matrix. Only making a metric costs O(d³)."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...directions import Gaussian, noise
from . import linalg
from .base import Curvature, Metric, PositiveMap, Terms, outer_fit


@dataclass(frozen=True, eq=False)
class FullMetric(Metric):
    """Holds Aᵀ as `factor`, A⁻¹ as `inverse`, and Σ as `matrix`."""

    factor: Tensor
    inverse: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, factor: Tensor, inverse: Tensor) -> Self:
        """Return the metric with these transposed factors."""
        return cls(factor, inverse, inverse.T @ inverse)

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened @ self.factor

    def dual(self, whitened: Tensor) -> Tensor:
        return whitened @ self.inverse

    def whiten(self, gradient: Tensor) -> Tensor:
        return gradient @ self.factor.T

    def columns(self, indices: Tensor, like: Tensor) -> Tensor:
        return self.factor[indices]

    def widened(self, widths: Tensor) -> Self:
        factor, inverse = self.factor * widths, self.inverse / widths
        matrix = self.matrix / widths.outer(widths)
        return type(self)(factor, inverse, matrix)

    def plus(self, terms: Terms, weight: Tensor) -> Terms:
        return terms._replace(dense=weight * self.matrix)


@dataclass(frozen=True, eq=False)
class Full(Curvature[FullMetric]):
    """H̄ = matrix."""

    matrix: Tensor

    @classmethod
    def from_diagonal(cls, diagonal: Tensor, rank: int) -> Self:
        return cls(torch.diag(diagonal))

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()

    def to_dense(self) -> Tensor:
        return self.matrix

    def times(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix

    def blend(self, keep: float, terms: Terms) -> Self:
        left, right, weights = terms[:3]
        if left is not right:
            left, right = torch.cat([left, right]), torch.cat([right, left])
            weights = weights.repeat(2) / 2
        matrix = torch.addmm(self.matrix, left.T * weights, right, beta=keep)
        matrix.diagonal().add_(terms.diagonal)
        return type(self)(matrix if terms.dense is None else matrix.add_(terms.dense))

    def fit(self, probes: Terms, duals: Terms, metric: Metric, weight: float) -> Self:
        return self.blend(1.0, outer_fit(probes, duals, self.misfit(probes), weight))

    def metric(self, positive: PositiveMap) -> FullMetric:
        matrix = self.matrix
        if matrix.count_nonzero() == matrix.diagonal().count_nonzero():
            squares = positive(matrix.diagonal())
            return FullMetric(*map(torch.diag, (squares.rsqrt(), squares.sqrt(), squares)))
        values, vectors = linalg.eigh(matrix)
        roots = positive(values).sqrt()
        return FullMetric.of(vectors / roots @ vectors.T, vectors * roots @ vectors.T)

    def stretch(self, metric: FullMetric, ratios: Tensor) -> Self:
        inverse = metric.inverse
        return type(self)(inverse.T * ratios @ inverse)

    def refine(self, metric: FullMetric, key: int) -> FullMetric:
        """Decompose in the old whitened coordinates, where scales no longer differ much.

        The new factor is turned at random, so that the next cycle sees new directions.
        """
        factor, inverse, size = metric.factor, metric.inverse, len(self.matrix)
        values, vectors = linalg.eigh(factor @ self.matrix @ factor.T)
        roots = values.abs().clamp(min=1e-8).sqrt()
        normal = noise.values(key, 0, size * size, Gaussian().table(), factor.device)
        turn = linalg.qr(normal.view(size, size).to(factor))[0]
        return FullMetric.of(turn / roots @ vectors.T @ factor, turn * roots @ vectors.T @ inverse)

    @staticmethod
    def unknowns(size: int, rank: int) -> float:
        return size * (size + 2) / 2
