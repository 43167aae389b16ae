"""The interface of a structure. Vectors are rows, and implementations are frozen dataclasses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ...ambient import without_autocast
from . import linalg

# Maps eigenvalues to positive ones.
PositiveMap = Callable[[Tensor], Tensor]


class Terms(NamedTuple):
    """The symmetric matrix Σ_j weights[j] · sym(left[j] right[j]ᵀ) + diag(diagonal) + dense."""

    left: Tensor
    right: Tensor
    weights: Tensor
    diagonal: Tensor | float = 0.0
    dense: Tensor | None = None


class Metric(ABC):
    """A positive-definite Σ, held as a factor A with AAᵀ = Σ⁻¹. Whitened means u in x = Au."""

    @abstractmethod
    def colour(self, whitened: Tensor) -> Tensor:
        """Return Au, the move that a whitened vector stands for."""

    @abstractmethod
    def dual(self, whitened: Tensor) -> Tensor:
        """Return ΣAu, which turns a whitened gradient into a plain one."""

    @abstractmethod
    def whiten(self, gradient: Tensor) -> Tensor:
        """Return Aᵀg, the inverse of `dual`."""

    @abstractmethod
    def widened(self, widths: Tensor) -> Self:
        """Return the metric whose factor has each row multiplied by its width."""

    @abstractmethod
    def plus(self, terms: Terms, weight: Tensor) -> Terms:
        """Return terms + weight · Σ."""

    def solve(self, gradient: Tensor) -> Tensor:
        """Return Σ⁻¹g."""
        return self.colour(self.whiten(gradient))

    def columns(self, indices: Tensor, like: Tensor) -> Tensor:
        """Return these columns of A, as rows."""
        units = like.new_zeros(len(indices), len(like))
        return self.colour(units.scatter_(1, indices.unsqueeze(1), 1.0))


Factored = TypeVar("Factored", bound=Metric)


class Curvature(ABC, Generic[Factored]):
    """A symmetric estimate H̄ of the Hessian, not necessarily definite."""

    @classmethod
    @abstractmethod
    def from_diagonal(cls, diagonal: Tensor, rank: int) -> Self:
        """Return the estimate diag(diagonal)."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Return the diagonal of H̄."""

    @abstractmethod
    def to_dense(self) -> Tensor:
        """Return H̄ as a matrix."""

    @abstractmethod
    def times(self, rows: Tensor) -> Tensor:
        """Multiply each row by H̄."""

    @abstractmethod
    def blend(self, keep: float, terms: Terms) -> Self:
        """Return keep · H̄ + terms, as nearly as the structure can hold it."""

    @abstractmethod
    def fit(self, probes: Terms, duals: Terms, metric: Factored, weight: float) -> Self:
        """Move by `weight` toward the nearest estimate that explains the measurements.

        `probes.weights[j]` is the measured left[j]ᵀ H right[j]. Nearness is in `metric`, and
        `duals` holds its Σ times each probe.
        """

    @abstractmethod
    def metric(self, positive: PositiveMap) -> Factored:
        """Return the metric Σ = positive(H̄)."""

    @abstractmethod
    def stretch(self, metric: Factored, ratios: Tensor) -> Self:
        """Multiply the curvature along each column of the metric's factor by its ratio."""

    @abstractmethod
    def refine(self, metric: Factored, key: int) -> Factored:
        """Return the metric of an estimate that is meant to be definite, given one close to it."""

    @staticmethod
    @abstractmethod
    def unknowns(size: int, rank: int) -> float:
        """Return the measurements that `fit` needs to cut the squared error by a factor e."""

    def misfit(self, probes: Terms) -> Tensor:
        """Return each measurement less its prediction."""
        return probes.weights - (self.times(probes.left) * probes.right).sum(-1)

    def secant(self, move: Tensor, change: Tensor) -> Self:
        """Return the BFGS update toward H̄ · move = change, with Powell's damping."""
        predicted = self.times(move)
        expected, measured = float(move @ predicted), float(move @ change)
        if not 0 < expected < torch.inf or not measured > 0:
            return self
        if measured < 1e-3 * expected:
            share = 0.999 * expected / (expected - measured)
            change, measured = torch.lerp(predicted, change, share), 1e-3 * expected
        rows = torch.stack([change / measured**0.5, predicted / expected**0.5])
        return self.blend(1.0, Terms(rows, rows, rows.new_tensor([1.0, -1.0])))


def solve_gram(gram: Tensor, misfit: Tensor) -> Tensor:
    """Solve by least squares with a light ridge, so that similar probes amplify no noise."""
    ridge = 0.02 * gram.diagonal().mean() + torch.finfo(gram.dtype).tiny
    return linalg.solve(gram + torch.diag(ridge.expand(len(gram))), misfit)


def outer_fit(probes: Terms, duals: Terms, misfit: Tensor, weight: float) -> Terms:
    """Return the least whitened symmetric matrix that explains `misfit` (Leventhal, Lewis)."""
    straight = (probes.left @ duals.left.T) * (probes.right @ duals.right.T)
    crossed = (probes.left @ duals.right.T) * (probes.right @ duals.left.T)
    return Terms(duals.left, duals.right, weight * solve_gram((straight + crossed) / 2, misfit))


class Hessian:
    """An estimate of the loss's Hessian over the flattened trainable parameters."""

    def __init__(
        self, estimate: Curvature, sign: float, dtype: torch.dtype, units: Tensor | None = None
    ) -> None:
        self._estimate, self._sign, self._dtype = estimate, sign, dtype
        self._units = torch.ones_like(estimate.diagonal()) if units is None else units

    def diagonal(self) -> Tensor:
        """Return the diagonal, as a flat tensor."""
        with without_autocast(self._units.device):
            return (self._sign * self._estimate.diagonal() / self._units.square()).to(self._dtype)

    def to_dense(self) -> Tensor:
        """Return the d × d matrix."""
        with without_autocast(self._units.device):
            matrix = self._estimate.to_dense() / self._units.outer(self._units)
        return (self._sign * matrix).to(self._dtype)

    def __matmul__(self, other: Tensor) -> Tensor:
        like = self._units
        if other.ndim not in (1, 2) or len(other) != len(like):
            raise ValueError(
                f"Expected a vector or matrix with {len(like)} rows, one for each trainable "
                f"element; got shape {tuple(other.shape)}."
            )
        with without_autocast(like.device):
            product = self._estimate.times(other.to(like).movedim(0, -1) / like) / like
        return (self._sign * product.movedim(-1, 0)).to(
            torch.promote_types(other.dtype, self._dtype)
        )
