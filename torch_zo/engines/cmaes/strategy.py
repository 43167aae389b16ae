"""A population that adapts its own spread: Hansen, "The CMA CMAES Strategy: A Tutorial".

It sees the loss only through ranks of widely spread points, so kinks and dips do not hold it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...directions import Gaussian, noise

# Chosen: it gives up after this many generations without a better median, plus its memory.
_PATIENCE = 30
# Guard: keep the covariance definite, and the points finite.
_THINNEST, _WIDEST = 1e-14, 1e6
# Chosen: the tutorial's default constants, for the count, the two paths and the two updates.
_LEAST_COUNT, _COUNT_PER_LOG, _SIZE_LAG, _PATH_LAG, _STALL = 4, 3, 5, 4, 1.4
# Chosen: likewise.
_ONE_LAG, _MANY_LAG = 1.3, 1.75


def default_population(size: int) -> int:
    """The points in a generation."""
    return int(_LEAST_COUNT + _COUNT_PER_LOG * math.log(size))


@dataclass(frozen=True, eq=False)
class CMAES:
    """Points are mean + units · size · y, where y has this covariance. Tensors are flat."""

    mean: Tensor
    units: Tensor
    covariance: Tensor
    size_path: Tensor
    path: Tensor
    best: Tensor
    count: int  # points in a generation
    key: int
    size: float = 1.0
    generation: int = 0
    best_loss: float = math.inf
    median: float = math.inf  # the lowest of any generation ...
    improved_at: int = 0  # ... and which that was

    @classmethod
    def around(cls, mean: Tensor, units: Tensor, count: int, key: int) -> "CMAES":
        """A first generation with these standard deviations."""
        zeros = torch.zeros_like(mean)
        return cls(mean, units, torch.diag(zeros + 1), zeros, zeros, mean, count, key)

    def finished(self, share: float) -> bool:
        """Whether it has shrunk to this share of its first size, or stopped making progress."""
        widest = self.size * float(self.covariance.diagonal().max()) ** 0.5
        patience = _PATIENCE * (1 + len(self.mean) / self.count)
        return not share < widest < _WIDEST or self.generation - self.improved_at > patience

    def points(self) -> Tensor:
        """This generation, as rows."""
        return self.mean + self.units * self.size * (self._normal @ self._root)

    def after(self, points: Tensor, losses: Tensor) -> "CMAES":
        """The next generation. `points` are where the losses were measured, inside any bounds."""
        n, c = len(self.mean), _Rates(len(self.mean), self.count, self.mean)
        # A point outside the bounds ranks as if worse, so that the mean stays near them.
        outside = ((self.points() - points) / self.units / self.size).nan_to_num().square().mean(1)
        spread = losses[losses.isfinite()].std().nan_to_num() if losses.isfinite().sum() > 1 else 0
        order = (losses + spread * outside).argsort(stable=True)
        normal = self._normal[order]
        moves, positive = normal @ self._root, c.weights.clamp(min=0)
        size_path = (1 - c.size) * self.size_path + c.normalizer(c.size) * positive @ normal
        length = float(size_path.norm()) / (
            2**0.5 * math.exp(math.lgamma(n / 2 + 0.5) - math.lgamma(n / 2))
        )
        path = (1 - c.path) * self.path
        if length < (_STALL + 2 / (n + 1)) * (1 - (1 - c.size) ** (2 * self.generation + 2)) ** 0.5:
            path = path + c.normalizer(c.path) * positive @ moves
        weights = c.weights.where(c.weights > 0, c.weights * n / normal.square().sum(1))
        covariance = (1 - c.one - c.many * c.weights.sum()) * self.covariance
        covariance += c.one * path.outer(path) + c.many * (moves.T * weights) @ moves
        lowest, median = float(losses.min()), float(losses.median())
        return replace(
            self,
            mean=self.mean + self.units * self.size * (positive @ moves),
            covariance=covariance,
            size_path=size_path,
            path=path,
            size=self.size * math.exp(min(c.size / c.damping * (length - 1), 1)),
            generation=self.generation + 1,
            best=points[losses.argmin()] if lowest < self.best_loss else self.best,
            best_loss=min(lowest, self.best_loss),
            median=min(median, self.median),
            improved_at=self.generation if median < self.median else self.improved_at,
        )

    @cached_property
    def _normal(self) -> Tensor:
        key, total = noise.fold(self.key, self.generation), self.count * len(self.mean)
        values = noise.values(key, 0, total, Gaussian().table(), self.mean.device)
        return values.to(self.mean).view(self.count, -1)

    @cached_property
    def _root(self) -> Tensor:
        values, vectors = torch.linalg.eigh(self.covariance)
        return vectors * values.clamp(min=_THINNEST * values[-1]).sqrt() @ vectors.T


class _Rates:
    """The tutorial's default weights and learning rates, for n elements."""

    def __init__(self, n: int, count: int, like: Tensor) -> None:
        raw = math.log((count + 1) / 2) - like.new_tensor(range(1, count + 1)).log()
        good, bad = raw.clamp(min=0), raw.clamp(max=0)
        self.mass, bad_mass = (float(w.sum() ** 2 / w.square().sum()) for w in (good, bad))
        mass = self.mass
        self.size, self.path = (
            (mass + 2) / (n + mass + _SIZE_LAG),
            (_PATH_LAG + mass / n) / (n + _PATH_LAG + 2 * mass / n),
        )
        self.damping = 1 + self.size + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1)
        self.one = 2 / ((n + _ONE_LAG) ** 2 + mass)
        self.many = min(1 - self.one, 2 * (mass - _MANY_LAG + 1 / mass) / ((n + 2) ** 2 + mass))
        limits = 1 + self.one / self.many, 1 + 2 * bad_mass / (mass + 2)
        negative = min(*limits, (1 - self.one - self.many) / (n * self.many))
        self.weights = good / good.sum() - negative * bad / bad.sum()

    def normalizer(self, rate: float) -> float:
        """Keeps a path with this rate of decay standard normal."""
        return math.sqrt(rate * (2 - rate) * self.mass)
