"""One curvature per element."""

from typing import Self

import torch
from torch import Tensor

from .base import Curvature, Metric, PositiveMap, Terms, solve_gram


class DiagonalMetric(Metric):
    """Σ = diag(scale²)."""

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self.state["scale"]

    def dual(self, whitened: Tensor) -> Tensor:
        return whitened * self.state["scale"]

    def whiten(self, gradient: Tensor) -> Tensor:
        return gradient / self.state["scale"]

    def widened(self, widths: Tensor) -> Self:
        return type(self)({**self.state, "scale": self.state["scale"] / widths})

    def plus(self, terms: Terms, weight: Tensor) -> Terms:
        return terms._replace(diagonal=terms.diagonal + weight * self.state["scale"].square())


class Diagonal(Curvature):
    """H̄ = diag(diagonal)."""

    metric_type: type[Metric] = DiagonalMetric

    @classmethod
    def from_diagonal(cls, diagonal: Tensor, rank: int) -> Self:
        return cls({"diagonal": diagonal})

    def diagonal(self) -> Tensor:
        return self.state["diagonal"]

    def to_dense(self) -> Tensor:
        return torch.diag(self.state["diagonal"])

    def times(self, rows: Tensor) -> Tensor:
        return rows * self.state["diagonal"]

    def blend(self, keep: float, terms: Terms) -> Self:
        added = terms.weights @ (terms.left * terms.right) + terms.diagonal
        return self._with(keep * self.state["diagonal"] + added)

    def fit(self, probes: Terms, duals: Terms, metric: Metric, weight: float) -> Self:
        squares = metric.state["scale"].square()
        features = probes.left * probes.right * squares
        weights = solve_gram(features @ features.T, self.misfit(probes))
        return self._with(self.state["diagonal"] + weight * (weights @ features) * squares)

    def metric(self, positive: PositiveMap) -> Metric:
        return DiagonalMetric({"scale": positive(self.state["diagonal"]).sqrt()})

    def stretch(self, metric: Metric, ratios: Tensor) -> Self:
        return self._with(metric.state["scale"].square() * ratios)

    def refine(self, metric: Metric, key: int) -> Metric:
        return self.metric(lambda values: values.abs().clamp(min=torch.finfo(values.dtype).tiny))

    def secant(self, move: Tensor, change: Tensor) -> Self:
        # Probes along the coordinates already measure everything that a diagonal can hold.
        return self

    @staticmethod
    def unknowns(size: int, rank: int) -> float:
        return 1.5 * size

    def _with(self, diagonal: Tensor) -> Self:
        return type(self)({**self.state, "diagonal": diagonal})
