"""The search distribution of CMA-ES, and its update from one generation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...core.curvature import linalg
from ...directions import Gaussian, noise
from .parameters import default_parameters

# Chosen: it has stagnated after 30(1 + n/λ) generations without a lower median loss.
_PATIENCE = 30
# Published: the covariance path pauses while ‖pσ‖ is over 1.4 + 2/(n + 1) times its expectation.
_LONG_PATH = 1.4
# Published: if the best 70% of a generation tie, σ grows by exp(0.2 + cσ/dσ), to leave the plateau.
_TIED_SHARE, _ESCAPE = 0.7, 0.2
# Chosen: it has converged once it has shrunk to this power of the dtype's resolution.
CONVERGED_POWER = 0.75
# Guard: keep the covariance definite, and the points finite.
_THINNEST, _WIDEST = 1e-14, 1e6


@dataclass(frozen=True, eq=False)
class CMAES:
    """The search distribution.

    Points are mean + units · size · y, where y has this covariance. Tensors are flat.
    """

    mean: Tensor
    units: Tensor
    covariance: Tensor
    size_path: Tensor  # pσ, the evolution path of the step size
    path: Tensor  # pc, the evolution path of the covariance
    best: Tensor
    count: int  # λ, the points in a generation
    key: int
    size: float = 1.0  # σ, the step size
    generation: int = 0
    best_loss: float = math.inf
    median: float = math.inf  # the lowest median loss of any generation
    improved_at: int = 0  # the generation that had that median

    @classmethod
    def around(cls, mean: Tensor, units: Tensor, count: int, key: int) -> "CMAES":
        """Return a first generation with these standard deviations."""
        zeros = torch.zeros_like(mean)
        return cls(mean, units, torch.diag(zeros + 1), zeros, zeros, mean, count, key)

    def finished(self, share: float) -> bool:
        """True if it has shrunk to this share of its first size, or stopped making progress."""
        widest = self.size * float(self.covariance.diagonal().max()) ** 0.5
        patience = _PATIENCE * (1 + len(self.mean) / self.count)
        return not share < widest < _WIDEST or self.generation - self.improved_at > patience

    def deviations(self) -> Tensor:
        """Return each element's standard deviation."""
        return self.units * self.size * self.covariance.diagonal().sqrt()

    def points(self) -> Tensor:
        """Return this generation's points, as rows."""
        return self.mean + self.units * self.size * (self._normal @ self._root)

    def after(self, points: Tensor, losses: Tensor) -> "CMAES":
        """Return the next generation.

        `points` are where the losses were measured, inside any bounds.
        """
        n = len(self.mean)
        c = default_parameters(n, self.count, self.mean)
        normal = self._normal[self._ranking(points, losses)]
        moves, positive = normal @ self._root, c.weights.clamp(min=0)

        size_path = (1 - c.c_sigma) * self.size_path
        size_path += math.sqrt(c.c_sigma * (2 - c.c_sigma) * c.mu_eff) * positive @ normal
        expected = math.sqrt(2) * math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2))
        length, rate = float(size_path.norm()) / expected, c.c_sigma / c.d_sigma
        lowest, median = float(losses.min()), float(losses.median())
        tied = lowest < math.inf and (losses == lowest).sum() >= _TIED_SHARE * self.count
        # If a lower point is known already, a wider search would only lose it.
        escape = _ESCAPE + rate if tied and lowest <= self.best_loss else 0.0
        growth = min(rate * (length - 1), 1) + escape

        path, kept = (1 - c.c_c) * self.path, 1 - c.c_1 - c.c_mu * c.weights.sum()
        warmed_up = math.sqrt(1 - (1 - c.c_sigma) ** (2 * self.generation + 2))
        if length / warmed_up < _LONG_PATH + 2 / (n + 1):
            path += math.sqrt(c.c_c * (2 - c.c_c) * c.mu_eff) * positive @ moves
        else:
            kept += c.c_1 * c.c_c * (2 - c.c_c)
        weights = c.weights.where(c.weights > 0, c.weights * n / normal.square().sum(1))
        covariance = kept * self.covariance + c.c_1 * path.outer(path)
        covariance += c.c_mu * (moves.T * weights) @ moves

        return replace(
            self,
            mean=self.mean + self.units * self.size * (positive @ moves),
            covariance=covariance,
            size_path=size_path,
            path=path,
            size=self.size * math.exp(growth),
            generation=self.generation + 1,
            best=points[losses.argmin()] if lowest < self.best_loss else self.best,
            best_loss=min(lowest, self.best_loss),
            median=min(median, self.median),
            improved_at=self.generation if median < self.median else self.improved_at,
        )

    def _ranking(self, points: Tensor, losses: Tensor) -> Tensor:
        """Order the points, best first.

        A clipped point is penalized, to keep the mean in bounds.
        """
        outside = ((self.points() - points) / self.units / self.size).nan_to_num().square().mean(1)
        finite = losses[losses.isfinite()]
        spread = float(finite.std().nan_to_num()) if len(finite) > 1 else 0.0
        return (losses + spread * outside if spread else outside + 0 * losses).argsort(stable=True)

    @cached_property
    def _normal(self) -> Tensor:
        key, total = noise.fold(self.key, self.generation), self.count * len(self.mean)
        values = noise.values(key, 0, total, Gaussian().table(), self.mean.device)
        return values.to(self.mean).view(self.count, -1)

    @cached_property
    def _root(self) -> Tensor:
        values, vectors = linalg.eigh(self.covariance)
        return vectors * values.clamp(min=_THINNEST * values[-1]).sqrt() @ vectors.T
