"""The search for a function with residuals or constraints."""

import math
from typing import Any

from torch import Tensor

from ..blackbox.vectors.engine import Composite
from ..blackbox.vectors.prober import Parts, Vectors
from ..core.optimizer import ZerothOrderOptimizer
from ..core.probing.closures import Closure
from ..core.state.groups import Params
from ..core.state.options import Options
from .function import Value
from .search import Found, Search

# Chosen: a point may be lower than the iterate just because it uses up the constraints' tolerance.
# It must be lower by more than this many tolerances, relative to the loss, to be preferred.
_TOLERANCES = 10


class CompositeOptimizer(ZerothOrderOptimizer):
    """Steps on a `Vectors` closure."""

    _method = "least_squares or minimize with constraints"
    _options_type = Options
    _engines = (Composite,)

    def __init__(self, params: Params, **common: Any) -> None:
        super().__init__(params, {"lr": None, "eps": None}, {}, common)  # type: ignore[arg-type]


class VectorSearch(Search):
    """A point counts as feasible while no constraint is violated by more than the tolerance."""

    _lengths: list[int] | None = None  # of the parts of a value

    def violation(self) -> float:
        ball = self.opt._runner.state.ball
        return 0.0 if ball is None else float(ball.parts().violation())

    def centre_value(self) -> Value | None:
        if (ball := self.opt._runner.state.ball) is None or self.state.strategy is not None:
            return None
        objective, *constraints = ball.parts()
        return self.sign * objective, *constraints

    def answer(self, reason: str) -> Found:
        """The iterate if it is feasible and about the lowest; else the best or closest point."""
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
        return Vectors(self._parts, self.limits.width, self.ledger.function.squares)

    def _parts(self, points: Tensor) -> list[Parts | None]:
        values = self.ledger.measure([each.clone() for each in points], self.limits.budget - 1)
        found = [Parts(*each) if isinstance(each, tuple) else None for each in values]
        ball = self.opt._runner.state.ball
        self._lengths = self._lengths or (ball and [*map(len, ball.parts())])
        for parts in filter(None, found):
            lengths = [*map(len, parts)]
            self._lengths = self._lengths or lengths
            if lengths != self._lengths:
                raise ValueError(
                    f"The numbers of residuals, equalities and inequalities changed from "
                    f"{self._lengths} to {lengths}. Return as many at every point; NaN if it fails."
                )
        return found

    def step(self) -> None:
        """CMA-ES knows no constraints, so with those a restart just draws a new start from it."""
        strategy = self.state.strategy
        if strategy is not None and self.ledger.function.constraints:
            self._start_from(self._confined(strategy.points()[0]))
            self.settle()
        super().step()
