"""A closure that returns residuals or constraints, and not just a loss."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...core.perturb.dense import DenseSpace
from ...core.probing.closures import Rounds
from ...core.probing.prober import Prober


class Parts(NamedTuple):
    """What one query gives, as flat tensors."""

    objective: Tensor  # the loss, or the residuals whose squares add up to it
    equalities: Tensor  # constraints that hold at zero
    inequalities: Tensor  # constraints that hold at or below zero

    def loss(self, squares: bool) -> float:
        """With the sign that the function gave it."""
        return float(self.objective.double().square().sum() if squares else self.objective)

    def violation(self) -> float:
        """The largest of any constraint."""
        return max([0.0, *self.equalities.abs().tolist(), *self.inequalities.tolist()])


class Vectors(Rounds):
    """`fn` maps a stack of points to their `Parts`, with None where any is not finite."""

    def __init__(
        self, fn: Callable[[Tensor], list[Parts | None]], width: int, squares: bool
    ) -> None:
        super().__init__(fn, width)
        self.squares = squares


class VectorProber(Prober):
    """Calls `Vectors`, on a single parameter."""

    closure: Vectors
    space: DenseSpace

    def parts(self, points: Tensor) -> list[Parts | None]:
        """For rows of the space. The objective is negated when maximizing."""
        (param,), (stack,) = self.space.params, self.space.split(points)
        self.measuring, self.queries = True, self.queries + len(points)
        found: list[Parts | None] = self.closure.fn(stack.to(param))
        self.measuring, self.failures = False, self.failures + sum(each is None for each in found)
        for index, each in enumerate(found):
            if each is not None:
                self.dtype = each.objective.dtype
                signed = each._replace(objective=self.sign * each.objective)
                found[index] = Parts(*(part.to(points) for part in signed))
        return found
