"""A diagonal plus a few outer products, in O(d · rank) memory."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from . import linalg
from .base import PositiveMap, Terms, outer_fit
from .diagonal import Diagonal, DiagonalMetric


@dataclass(frozen=True, eq=False)
class LowRankMetric(DiagonalMetric):
    """Σ = S (I + Vᵀ diag(values − 1) V) S, with S = diag(scale) and orthonormal rows V."""

    vectors: Tensor
    values: Tensor

    def colour(self, whitened: Tensor) -> Tensor:
        return super().colour(self._power(whitened, -0.5))

    def dual(self, whitened: Tensor) -> Tensor:
        return super().dual(self._power(whitened, 0.5))

    def whiten(self, gradient: Tensor) -> Tensor:
        return self._power(super().whiten(gradient), -0.5)

    def plus(self, terms: Terms, weight: Tensor) -> Terms:
        rows = self.vectors * self.scale
        left, right, weights, diagonal, _ = super().plus(terms, weight)
        weights = torch.cat([weights, weight * (self.values - 1)])
        return Terms(torch.cat([left, rows]), torch.cat([right, rows]), weights, diagonal)

    def _power(self, rows: Tensor, exponent: float) -> Tensor:
        vectors = self.vectors
        return rows + (rows @ vectors.T * (self.values**exponent - 1)) @ vectors


def _eigenpairs(rows: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and the eigenvectors, as rows, of rowsᵀ · core · rows."""
    basis, triangle = linalg.qr(rows.T)
    values, vectors = linalg.eigh(triangle @ core @ triangle.T)
    return values, vectors.T @ basis.T


@dataclass(frozen=True, eq=False)
class LowRank(Diagonal):
    """H̄ = diag(entries) + vectorsᵀ diag(values) vectors."""

    vectors: Tensor
    values: Tensor

    @classmethod
    def from_diagonal(cls, diagonal: Tensor, rank: int) -> Self:
        rank = min(rank, len(diagonal))
        vectors, values = diagonal.new_zeros(rank, len(diagonal)), diagonal.new_zeros(rank)
        return cls(diagonal, vectors, values)

    def diagonal(self) -> Tensor:
        return super().diagonal() + self.values @ self.vectors.square()

    def to_dense(self) -> Tensor:
        vectors = self.vectors
        return super().to_dense() + vectors.T * self.values @ vectors

    def times(self, rows: Tensor) -> Tensor:
        vectors = self.vectors
        return super().times(rows) + (rows @ vectors.T * self.values) @ vectors

    def blend(self, keep: float, terms: Terms) -> Self:
        """Blend, and add the diagonal of what truncation drops, so that diag(H̄) stays exact."""
        summed = self._truncated(keep, terms, 1.0)
        exact = keep * self.diagonal() + terms.weights @ (terms.left * terms.right) + terms.diagonal
        return summed._with(summed.entries + exact - summed.diagonal())

    def fit(self, probes: Terms, duals: Terms, metric: DiagonalMetric, weight: float) -> Self:
        # Each part takes half of the misfit; more would let the diagonal absorb the rest's share.
        rest = outer_fit(probes, duals, self.misfit(probes), weight / 2)
        return super().fit(probes, duals, metric, weight / 2).blend(1.0, rest)

    def metric(self, positive: PositiveMap) -> LowRankMetric:
        """Return Σ, which is exact if the diagonal part is constant, and always definite."""
        diagonal = self.entries
        scale = positive(diagonal).sqrt()
        _, vectors = _eigenpairs(self.vectors / scale, torch.diag(self.values))
        axes = vectors / scale
        lengths = axes.square().sum(-1)
        along = (self.times(axes) * axes).sum(-1) / lengths
        mapped = positive(torch.cat([along, diagonal]))
        scale = mapped[len(along) :].sqrt()
        values = mapped[: len(along)] * (vectors / scale).square().sum(-1)
        return LowRankMetric(scale, vectors, values)

    def refine(self, metric: DiagonalMetric, key: int) -> LowRankMetric:
        scale = self.entries.sqrt()
        core = torch.diag(self.values)
        values, vectors = _eigenpairs(self.vectors / scale, core)
        return LowRankMetric(scale, vectors, 1 + values.clamp(min=0))

    def secant(self, move: Tensor, change: Tensor) -> Self:
        """Add the curvature that the estimate lacks along `change` (a Nyström update)."""
        vectors = self.vectors
        excess = change - (move @ vectors.T * self.values) @ vectors
        measured = float(move @ excess)
        if not measured > 0:
            return self
        row = (excess / measured**0.5).unsqueeze(0)
        # Only a direction that stands out of the diagonal part deserves a place.
        if float((row.square() / self.entries).sum()) < 4:
            return self
        return self._truncated(1.0, Terms(row, row, row.new_ones(1)), self.entries.sqrt())

    @staticmethod
    def unknowns(size: int, rank: int) -> float:
        return 6 * size * (min(rank, size / 2) + 1)

    def _truncated(self, keep: float, terms: Terms, scale: Tensor | float) -> Self:
        """Add the outer products to the low-rank part, and keep its largest eigenvalues."""
        rank = len(self.values)
        if terms.left is terms.right:
            rows, weights = [terms.left], [terms.weights]
        else:  # sym(abᵀ) = ((a + b)(a + b)ᵀ − (a − b)(a − b)ᵀ) / 4
            rows = [terms.left + terms.right, terms.left - terms.right]
            weights = [terms.weights / 4, -terms.weights / 4]
        core = torch.diag(torch.cat([keep * self.values, *weights]))
        values, vectors = _eigenpairs(torch.cat([self.vectors, *rows]) / scale, core)
        kept = values.abs().topk(rank).indices
        return replace(self, vectors=vectors[kept] * scale, values=values[kept])
