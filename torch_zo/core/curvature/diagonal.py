"""One curvature per element."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from .base import Curvature, Metric, PositiveMap, Terms, solve_gram


@dataclass(frozen=True, eq=False)
class DiagonalMetric(Metric):
    """Σ = diag(scale²)."""

    scale: Tensor

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self.scale

    def dual(self, whitened: Tensor) -> Tensor:
        return whitened * self.scale

    def whiten(self, gradient: Tensor) -> Tensor:
        return gradient / self.scale

    def widened(self, widths: Tensor) -> Self:
        return replace(self, scale=self.scale / widths)

    def plus(self, terms: Terms, weight: Tensor) -> Terms:
        return terms._replace(diagonal=terms.diagonal + weight * self.scale.square())


@dataclass(frozen=True, eq=False)
class Diagonal(Curvature[DiagonalMetric]):
    """H̄ = diag(entries)."""

    entries: Tensor = field(metadata={"key": "diagonal"})

    @classmethod
    def from_diagonal(cls, diagonal: Tensor, rank: int) -> Self:
        return cls(diagonal)

    def diagonal(self) -> Tensor:
        return self.entries

    def to_dense(self) -> Tensor:
        return torch.diag(self.entries)

    def times(self, rows: Tensor) -> Tensor:
        return rows * self.entries

    def blend(self, keep: float, terms: Terms) -> Self:
        added = terms.weights @ (terms.left * terms.right) + terms.diagonal
        return self._with(keep * self.entries + added)

    def fit(self, probes: Terms, duals: Terms, metric: DiagonalMetric, weight: float) -> Self:
        squares = metric.scale.square()
        features = probes.left * probes.right * squares
        weights = solve_gram(features @ features.T, self.misfit(probes))
        return self._with(self.entries + weight * (weights @ features) * squares)

    def metric(self, positive: PositiveMap) -> DiagonalMetric:
        return DiagonalMetric(positive(self.entries).sqrt())

    def stretch(self, metric: DiagonalMetric, ratios: Tensor) -> Self:
        return self._with(metric.scale.square() * ratios)

    def refine(self, metric: DiagonalMetric, key: int) -> DiagonalMetric:
        return self.metric(lambda values: values.abs().clamp(min=torch.finfo(values.dtype).tiny))

    def secant(self, move: Tensor, change: Tensor) -> Self:
        # Probes along the coordinates already measure everything that a diagonal can hold.
        return self

    @staticmethod
    def unknowns(size: int, rank: int) -> float:
        return 1.5 * size

    def _with(self, diagonal: Tensor) -> Self:
        return replace(self, entries=diagonal)
