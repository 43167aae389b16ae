"""The user's function, with its constraints, and how their results are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..blackbox.vectors.prober import Parts
from ..core.probing.closures import Batched, as_losses, as_tensor
from .constraints import Constraint

# The loss, or the fields of `Parts` as a plain tuple, which a checkpoint can hold. A vector with an
# entry that is not finite becomes NaN.
Value = float | tuple[Tensor, ...]
# A value, and the dtype that the function gave it.
Answer = tuple[Value, torch.dtype]


@dataclass(frozen=True)
class Function:
    """The user's function with its constraints.

    It pickles if they do, so that another process can call it.
    """

    fn: Callable[[Tensor], Any] | Batched
    squares: bool = False  # True if `fn` returns residuals
    constraints: Sequence[Constraint] = ()

    @property
    def is_vector(self) -> bool:
        """True if a value is more than a loss."""
        return self.squares or bool(self.constraints)

    @property
    def chunk_size(self) -> int:
        """The most points in one call."""
        return self.fn.chunk_size if isinstance(self.fn, Batched) else 1

    def __call__(self, points: Sequence[Tensor]) -> list[Answer]:
        with torch.no_grad():
            if isinstance(self.fn, Batched):
                results = self._rows(self.fn.fn(torch.stack([*points])), len(points))
            else:
                results = [self.fn(point.clone()) for point in points]
            return [self._answer(point, result) for point, result in zip(points, results)]

    def summary(self, value: Value) -> tuple[float, float]:
        """Return the loss, and the largest violation of a constraint."""
        if isinstance(value, tuple):
            return Parts(*value).loss(self.squares), Parts(*value).violation()
        return value, math.inf if self.constraints else 0.0

    def _rows(self, result: Any, count: int) -> Sequence[Any]:
        if not self.squares:
            return as_losses(result, count).flatten().unbind()
        if (rows := as_tensor(result)).shape[:1] != (count,):
            raise ValueError(
                f"A Batched function of residuals must return a row for each of its {count} "
                f"points; got shape {tuple(rows.shape)}."
            )
        return rows.unbind()

    def _answer(self, point: Tensor, result: Any) -> Answer:
        if not self.is_vector:
            return loss_of(result)
        objective = _flat(result if self.squares else as_losses(result, 1))
        if not len(objective):
            raise ValueError("The function returned no residuals. Return at least one.")
        found = [_flat(each.values(point.clone())) for each in self.constraints]
        if not all(each.isfinite().all() for each in (objective, *found)):
            return math.nan, objective.dtype
        sides = [each.residuals(values) for each, values in zip(self.constraints, found)]
        empty = torch.zeros(0, dtype=torch.float64)
        equalities, inequalities = (torch.cat(each) for each in zip((empty, empty), *sides))
        return (objective, equalities, inequalities), objective.dtype


def loss_of(result: Any) -> tuple[float, torch.dtype]:
    """Return the loss and its dtype, from the result of a function that returns one number."""
    floating = isinstance(result, Tensor) and result.is_floating_point()
    loss = float(result) if isinstance(result, float) else float(as_losses(result, 1))
    return loss, result.dtype if floating else torch.float64


def _flat(result: Any) -> Tensor:
    """Return a copy on the CPU, since a function may return the same buffer again."""
    values = as_tensor([*result] if isinstance(result, tuple) else result).detach()
    values = values.to("cpu", copy=True).flatten()
    return values if values.is_floating_point() else values.double()
