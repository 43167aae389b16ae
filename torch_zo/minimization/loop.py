"""Runs a search to its end, and reports on it."""

import math
from collections.abc import Callable
from typing import Any

from tqdm.auto import tqdm

from .. import checks
from ..ambient import start_method_kept
from .ledger import BudgetSpent
from .search import Search
from .state import Result

Callback = Callable[[Result], bool | None]


def run(search: Search, callback: Callback | None = None) -> str:
    """Take steps, each followed by the callback. Returns the reason for stopping."""
    state = search.state
    result = Result(state.x, history=search.history)
    while True:
        try:
            if reason := search.verdict():
                return reason
            search.step()
        except BudgetSpent:
            return "budget"
        except FloatingPointError as error:
            found = min(state.best_loss, state.closest_loss) < math.inf
            if not (found and search.handle.has_given_up):
                raise
            checks.warn(f"minimize stopped early, and returns its best point so far. {error}")
            return "failed"
        search.settle()
        result.x, (result.queries, result.loss) = state.x.clone(), search.history[-1]
        result.algorithms, result.violation = list(state.algorithms), search.violation()
        if callback is not None and callback(result):
            return "callback"


def conclude(search: Search, reason: str) -> Result:
    """Return the result of a run that ended for this reason. It may take one more query."""
    (x, loss, violation), state, limits = search.answer(reason), search.state, search.limits
    if violation > limits.tolerance:
        checks.warn(
            f"No feasible point was found. The result is the closest one, which violates a "
            f"constraint by {violation:.3g}. Check that the constraints can hold together, and "
            "within the bounds; or try a larger budget, restarts, or a larger constraint_tol."
        )
        reason = reason if reason in ("interrupted", "failed") else "infeasible"
    met = limits.target is not None and loss <= search.sign * limits.target
    reason = "target" if met and reason in ("budget", "stalled") else reason
    loss = search.sign * loss if math.isfinite(loss) else math.nan
    history = [*search.history, (state.queries, loss)]
    return Result(x.clone(), loss, state.queries, history, reason, [*state.algorithms], violation)


def progress_bar(search: Search, shown: bool = True) -> Any:
    """Return a progress bar that counts queries."""
    with start_method_kept():
        return tqdm(total=search.limits.budget, unit="query", disable=not shown)


def show(bar: Any, result: Result) -> None:
    """Bring the bar up to date."""
    bar.set_postfix(loss=f"{result.loss:.6g}", refresh=False)
    bar.update(result.queries - bar.n)
