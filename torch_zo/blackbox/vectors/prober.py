"""A closure that returns residuals or constraints, and not just a loss."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...core.perturb.dense import DenseSpace
from ...core.probing.closures import Batched, Rounds, as_losses, as_tensor
from ...core.probing.prober import Move, Prober, stack


class Parts(NamedTuple):
    """What one query gives, as flat tensors."""

    objective: Tensor  # the loss, or the residuals whose squares add up to it
    equalities: Tensor  # constraints that hold at zero
    inequalities: Tensor  # constraints that hold at or below zero

    def loss(self, squares: bool) -> float:
        """Return the loss, with the sign that the function gave it."""
        return float(self.objective.double().square().sum() if squares else self.objective)

    def lengths(self) -> list[int]:
        """Return the number of entries in each part."""
        return [len(part) for part in self]

    def violation(self) -> float:
        """Return the largest violation of any constraint."""
        return max([0.0, *self.equalities.abs().tolist(), *self.inequalities.tolist()])


class Vectors(Rounds):
    """A closure whose `fn` maps a stack of points to their `Parts`, or to None where not finite."""


class VectorProber(Prober):
    """Calls `Vectors` on a single parameter, or any other closure as one with no constraints."""

    space: DenseSpace
    squares = False  # True if the objective is residuals
    lengths: list[int] | None = None  # the lengths that the parts of every value must have

    def parts(self, points: Tensor) -> list[Parts | None]:
        """Measure these rows of the space. The objective is negated when maximizing."""
        self.measuring = True
        found = self._values(points)
        self.measuring, self.failures = False, self.failures + found.count(None)
        for index, each in enumerate(found):
            if each is not None:
                self._check_lengths(each)
                self.dtype = each.objective.dtype
                signed = each._replace(objective=self.sign * each.objective)
                found[index] = Parts(*(part.to(points) for part in signed))
        return found

    def _measure(self, moves: Sequence[Move]) -> list[float]:
        values = self._values(stack(self.space, moves))
        return [math.nan if each is None else each.loss(self.squares) for each in values]

    def _values(self, points: Tensor) -> list[Parts | None]:
        closure, results = self.closure, list[Any]()
        if self.ranks is not None:
            raise ValueError("This engine runs in one process. Drop process_group, or engine.")
        if isinstance(closure, Vectors):
            self.queries += len(points)
            return list(closure.fn(*self._stacks(points)))
        if isinstance(closure, Batched):
            for chunk in points.split(closure.chunk_size):
                rows = as_tensor(self._call(closure.fn, self._stacks(chunk), len(chunk)))
                results += map(self._unconstrained, rows.reshape(len(chunk), -1))
            return results
        for point in points:
            self.space.place(point)
            results.append(self._unconstrained(self._call(closure, (), 1)))
        return results

    def _unconstrained(self, result: Any) -> Parts | None:
        values = as_tensor(result) if self.squares else as_losses(result, 1)
        values = values.detach().to("cpu", copy=True).flatten()
        values = values if values.is_floating_point() else values.double()
        return Parts(values, values[:0], values[:0]) if values.isfinite().all() else None

    def _check_lengths(self, parts: Parts) -> None:
        self.lengths = self.lengths or parts.lengths()
        if parts.lengths() != self.lengths:
            raise ValueError(
                f"The numbers of residuals, equalities and inequalities changed from "
                f"{self.lengths} to {parts.lengths()}. Return as many at every point; NaN if it "
                "fails."
            )


class ResidualProber(VectorProber):
    """The prober for a closure that returns residuals. Its loss is the sum of their squares."""

    squares = True
