"""The whole d × d matrix. Only making a metric costs O(d³)."""

from typing import Self

import torch
from torch import Tensor

from ..directions import Gaussian
from ..perturb import noise
from .base import Curvature, Metric, PositiveMap, Terms, outer_fit


class FullMetric(Metric):
    """Holds Aᵀ as `factor`, A⁻¹ as `inverse`, and Σ as `matrix`."""

    @classmethod
    def of(cls, factor: Tensor, inverse: Tensor) -> Self:
        """The metric with these transposed factors."""
        return cls({"factor": factor, "inverse": inverse, "matrix": inverse.T @ inverse})

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened @ self.state["factor"]

    def dual(self, whitened: Tensor) -> Tensor:
        return whitened @ self.state["inverse"]

    def whiten(self, gradient: Tensor) -> Tensor:
        return gradient @ self.state["factor"].T

    def columns(self, indices: Tensor, like: Tensor) -> Tensor:
        return self.state["factor"][indices]

    def widened(self, widths: Tensor) -> Self:
        factor, inverse = self.state["factor"] * widths, self.state["inverse"] / widths
        matrix = self.state["matrix"] / widths.outer(widths)
        return type(self)({"factor": factor, "inverse": inverse, "matrix": matrix})

    def plus(self, terms: Terms, weight: Tensor) -> Terms:
        return terms._replace(dense=weight * self.state["matrix"])


class Full(Curvature):
    """H̄ = matrix."""

    metric_type = FullMetric

    @classmethod
    def from_diagonal(cls, diagonal: Tensor, rank: int) -> Self:
        return cls({"matrix": torch.diag(diagonal)})

    def diagonal(self) -> Tensor:
        return self.state["matrix"].diagonal()

    def to_dense(self) -> Tensor:
        return self.state["matrix"]

    def times(self, rows: Tensor) -> Tensor:
        return rows @ self.state["matrix"]

    def blend(self, keep: float, terms: Terms) -> Self:
        left, right, weights = terms[:3]
        if left is not right:
            left, right = torch.cat([left, right]), torch.cat([right, left])
            weights = weights.repeat(2) / 2
        matrix = torch.addmm(self.state["matrix"], left.T * weights, right, beta=keep)
        matrix.diagonal().add_(terms.diagonal)
        return type(self)({"matrix": matrix if terms.dense is None else matrix.add_(terms.dense)})

    def fit(self, probes: Terms, duals: Terms, metric: Metric, weight: float) -> Self:
        return self.blend(1.0, outer_fit(probes, duals, self.misfit(probes), weight))

    def metric(self, positive: PositiveMap) -> Metric:
        matrix = self.state["matrix"]
        if matrix.count_nonzero() == matrix.diagonal().count_nonzero():
            squares = positive(matrix.diagonal())
            parts = {"factor": squares.rsqrt(), "inverse": squares.sqrt(), "matrix": squares}
            return FullMetric({name: torch.diag(part) for name, part in parts.items()})
        values, vectors = torch.linalg.eigh(matrix)
        roots = positive(values).sqrt()
        return FullMetric.of(vectors / roots @ vectors.T, vectors * roots @ vectors.T)

    def stretch(self, metric: Metric, ratios: Tensor) -> Self:
        inverse = metric.state["inverse"]
        return type(self)({"matrix": inverse.T * ratios @ inverse})

    def refine(self, metric: Metric, key: int) -> Metric:
        """Decomposes in the old whitened coordinates, where scales no longer differ much.

        The new factor is turned at random, so that the next sweep sees new directions.
        """
        factor, inverse, size = (
            metric.state["factor"],
            metric.state["inverse"],
            len(self.diagonal()),
        )
        values, vectors = torch.linalg.eigh(factor @ self.state["matrix"] @ factor.T)
        roots = values.abs().clamp(min=1e-8).sqrt()
        normal = noise.values(key, 0, size * size, Gaussian().table(), factor.device)
        turn = torch.linalg.qr(normal.view(size, size).to(factor)).Q
        return FullMetric.of(turn / roots @ vectors.T @ factor, turn * roots @ vectors.T @ inverse)

    @staticmethod
    def unknowns(size: int, rank: int) -> float:
        return size * (size + 2) / 2
