"""Accounts for the calls: within the budget, and not again on resuming."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .callers import Caller
from .function import Answer, Function, Value
from .state import State

# A point, the function's value there, and that value's dtype.
Call = tuple[Tensor, Value, torch.dtype]


class BudgetSpent(Exception):
    """Ends a step that would overrun the budget; the optimizer puts x back."""


class Ledger:
    """Keeps the counts and the best point in `state`.

    `calls` lists those since the last whole step, and `recorded` those that an earlier attempt made
    from there on, which are answered without calling again.
    """

    def __init__(
        self,
        function: Function,
        caller: Caller,
        state: State,
        sign: float,
        inside: Callable[[Tensor], bool],
        tolerance: float,
    ) -> None:
        self.function, self.caller, self.state, self.sign = function, caller, state, sign
        self.inside, self.tolerance = inside, tolerance
        self.calls: list[Call] = []
        self.recorded: list[Call] = []
        self.after_call: Callable[[], None] | None = None  # Without it, `calls` stays empty.

    def measure(self, points: Sequence[Tensor], limit: int) -> list[Value]:
        """Return the function's values at these points.

        Raises BudgetSpent after those that `limit` allows.
        """
        state, found = self.state, dict[int, Call]()
        for index, point in enumerate(points if self.recorded else ()):
            if state.queries < limit and (call := self._recall(point)):
                found[index] = call
        missing = [index for index in range(len(points)) if index not in found]
        if missing and state.queries < limit:
            self.count_recorded()  # Another release or machine may have asked for other points.
        missing = missing[: max(limit - state.queries, 0)]

        def report(at: int, answer: Answer | None) -> None:
            state.queries += 1
            if answer is not None:
                found[missing[at]] = call = (points[missing[at]], *answer)
                if self.after_call is not None:
                    self.calls.append(call)
                    self.after_call()

        try:
            if missing:
                self.caller([points[index] for index in missing], report)
        finally:  # In order, so that the outcome does not depend on which call ended first.
            for index in sorted(found):
                self.note(found[index])
        if len(found) < len(points):
            raise BudgetSpent
        return [found[index][1] for index in range(len(points))]

    def count_recorded(self) -> None:
        """Take in the recorded calls that no step has asked for, since one may be the best."""
        while self.recorded:
            self.note(self._take(0))

    def note(self, call: Call) -> None:
        """Update the best point, and what is known of noise."""
        state, (point, value, dtype) = self.state, call
        loss, violation = self.function.summary(value)
        state.dtype, loss = dtype, self.sign * loss
        if not math.isfinite(loss):
            return
        # A batch's size can change how its sums are rounded.
        rounding = torch.finfo(dtype).eps ** (2 / 3 if self.function.chunk_size > 1 else 1)
        for known, earlier in ((state.first, state.first_loss), (state.best, state.best_loss)):
            if earlier < math.inf and torch.equal(point, known):
                state.repeated_at = state.queries
                state.noisy |= abs(loss - earlier) > rounding * abs(loss)
        if loss > state.first_loss and torch.equal(point, state.first):
            state.first_loss = loss  # One lucky draw must not make the start look best.
        if violation > self.tolerance:
            if violation < state.closest_violation:
                state.closest, state.closest_loss, state.closest_violation = point, loss, violation
        elif loss < state.best_loss and self.inside(point):
            state.best, state.best_loss, state.best_violation = point, loss, violation
            if state.first_loss == math.inf:
                state.first, state.first_loss = point, loss

    def _recall(self, point: Tensor) -> Call | None:
        for index, call in enumerate(self.recorded):
            if torch.equal(point, call[0]):
                return self._take(index)
        return None

    def _take(self, index: int) -> Call:
        self.state.queries += 1
        self.calls.append(self.recorded.pop(index))
        return self.calls[-1]
