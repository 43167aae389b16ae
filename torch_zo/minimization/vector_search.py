"""The search for a function with residuals or constraints."""

import math
from typing import Any

from torch import Tensor

from ..blackbox.vectors.prober import Parts, Vectors
from ..core.checkpoint import shared_part
from ..core.probing.closures import Closure
from .function import Value
from .search import Found, Search

# Chosen: a point may be lower than the iterate just because it uses up the constraints' tolerance.
# It must be lower by more than this many tolerances, relative to the loss, to be preferred.
_TOLERANCES = 10


class VectorSearch(Search):
    """The search for residuals or constraints.

    A point is feasible while no constraint is violated by more than the tolerance.
    """

    def violation(self) -> float:
        return 0.0 if (parts := self._at_centre()) is None else parts.violation()

    def centre_value(self) -> Value | None:
        if (parts := self._at_centre()) is None or self.state.strategy is not None:
            return None
        return self.sign * parts.objective, *parts[1:]

    def resume(self, saved: dict[str, Any]) -> None:
        """Resume.

        Before checkpoint format 4, this search had an optimizer class with fewer options.
        """
        theirs, ours = (
            shared_part(each, "HARP") for each in (saved["optimizer"], self.opt.state_dict())
        )
        if theirs["format"] < 4:
            theirs |= {"method": ours["method"], "options": ours["options"] | theirs["options"]}
        super().resume(saved)

    def answer(self, reason: str) -> Found:
        """Return the iterate if it is feasible and about the lowest, or else the best point.

        If no point was feasible, the best is the one with the least violation.
        """
        state, ledger = self.state, self.ledger
        if reason == "target" or not ledger.function.constraints:
            return super().answer(reason)
        last = self._measured_last(reason)
        margin = _TOLERANCES * ledger.tolerance * abs(last.loss)
        if last.loss < math.inf and (state.noisy or last.loss <= state.best_loss + margin):
            return last
        if state.closest is not None and state.best_loss == math.inf:
            return Found(state.closest, state.closest_loss, state.closest_violation)
        return Found(state.best, state.best_loss, state.best_violation)

    def _closure(self) -> Closure:
        return Vectors(self._parts, self.limits.width)

    def _parts(self, points: Tensor) -> list[Parts | None]:
        values = self.ledger.measure([each.clone() for each in points], self.limits.budget - 1)
        return [Parts(*each) if isinstance(each, tuple) else None for each in values]

    def _at_centre(self) -> Parts | None:
        ball = self.handle.state.states[self.opt.engine].ball
        return None if ball is None else ball.parts()

    def step(self) -> None:
        """Take a step.

        CMA-ES knows no constraints, so with those a restart just draws a new start from it.
        """
        strategy = self.state.strategy
        if strategy is not None and self.ledger.function.constraints:
            self._start_from(self._confined(strategy.points()[0]))
            self.settle()
        super().step()
