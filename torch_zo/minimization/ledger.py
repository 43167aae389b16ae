"""Calls the function: within the budget, in parallel if asked, and not again on resuming."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from ..measure.closures import as_losses
from .state import State

# A point, the function's value there, and that value's dtype.
Call = tuple[Tensor, float, torch.dtype]


class BudgetSpent(Exception):
    """Ends a step that would overrun the budget; the optimizer puts x back."""


def _evaluate(fn: Callable[[Tensor], Any], point: Tensor) -> tuple[float, torch.dtype]:
    with torch.no_grad():
        result = fn(point.clone())
    floating = isinstance(result, Tensor) and result.is_floating_point()
    loss = float(result) if isinstance(result, float) else float(as_losses(result, 1))
    return loss, result.dtype if floating else torch.float64


class Ledger:
    """Keeps the counts and the best point in `state`.

    `calls` lists those since the last whole step, and `recorded` those that an earlier process made
    from there on, which are answered without calling again.
    """

    def __init__(
        self,
        fn: Callable[[Tensor], Any],
        state: State,
        sign: float,
        feasible: Callable[[Tensor], bool],
        executor: Executor | None,
    ) -> None:
        self.fn, self.state, self.sign = fn, state, sign
        self.feasible, self.executor = feasible, executor
        self.calls: list[Call] = []
        self.recorded: list[Call] = []
        self.after_call: Callable[[], None] | None = None

    def measure(self, points: Sequence[Tensor], limit: int) -> list[float]:
        """The function's own values, or BudgetSpent after those that `limit` queries allow."""
        losses: list[float] = []
        for point in points:
            if not self.recorded or self.state.queries >= limit:
                break
            if not torch.equal(point, self.recorded[0][0]):
                self._count_recorded()
                break
            self.state.queries += 1
            losses.append(self._note(self.recorded.pop(0)))
        fresh = points[len(losses) :][: max(limit - self.state.queries, 0)]
        futures = (
            [self.executor.submit(_evaluate, self.fn, p) for p in fresh] if self.executor else []
        )
        try:
            for index, point in enumerate(fresh):
                self.state.queries += 1
                found = futures[index].result() if futures else _evaluate(self.fn, point)
                losses.append(self._note((point, *found)))
        except BaseException:
            self.state.queries += sum(not each.cancel() for each in futures[index + 1 :])
            raise
        if len(losses) < len(points):
            raise BudgetSpent
        return losses

    def _count_recorded(self) -> None:
        """Another release or machine may ask for other points. The best is still kept."""
        while self.recorded:
            self.state.queries += 1
            self._note(self.recorded.pop(0))

    def _note(self, call: Call) -> float:
        state, (point, value, dtype) = self.state, call
        state.dtype, loss = dtype, self.sign * value
        if math.isfinite(loss):
            for known, earlier in ((state.first, state.first_loss), (state.best, state.best_loss)):
                if earlier < math.inf and torch.equal(point, known):
                    state.repeated_at = state.queries
                    state.noisy |= abs(loss - earlier) > torch.finfo(dtype).eps * abs(loss)
            if loss > state.first_loss and torch.equal(point, state.first):
                state.first_loss = loss  # One lucky draw must not make the start look best.
            if loss < state.best_loss and self.feasible(point):
                state.best, state.best_loss = point, loss
                if state.first_loss == math.inf:
                    state.first, state.first_loss = point, loss
        if self.after_call is not None:
            self.calls.append(call)
            self.after_call()
        return value
