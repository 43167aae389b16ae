"""`minimize`: its arguments, its progress bar, and how it ends."""

import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from .. import checks
from ..ambient import start_method_kept
from ..core import health
from ..core.optimizer import ZerothOrderOptimizer
from ..optimizers.harp import HARP
from . import arguments
from .journal import Journal
from .ledger import BudgetSpent
from .loop import Limits, Search
from .restarts import LARGEST
from .state import Result

Callback = Callable[[Result], bool | None]


def minimize(
    fn: Callable[[Tensor], Any],
    x0: Any,
    *,
    budget: int | None = None,
    optimizer: Callable[..., ZerothOrderOptimizer] = HARP,
    target: float | None = None,
    patience: int | None = None,
    callback: Callback | None = None,
    progress: bool = True,
    restarts: int = 0,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """Minimize `fn(x)` from `x0`, in at most `budget` calls. Ctrl-C returns the result so far.

    Args:
        fn: Takes a tensor shaped like `x0`, and returns a number or a one-element tensor.
        x0: A tensor, array or list; it is not changed. Lists and integers become float64.
        budget: The most calls to make; by default 1,000 for each element.
        optimizer: The class to run.
        target: Stop at a point whose loss is at most this (at least, with `maximize=True`).
        patience: Stop after this many queries in which the loss did not change beyond rounding.
            By default 200 + 20 for each element. Noise counts as change.
        callback: Gets the `Result` so far after each step, and returns True to stop.
        progress: Whether to show a progress bar.
        restarts: The most times to leave a minimum and look for a lower one. True sets no limit.
        executor: From `concurrent.futures`; it evaluates independent probes together.
        checkpoint: A file to save the run in. If it exists, the run goes on from there.
        **options: Passed to the optimizer, such as `bounds` or `seed`. With bounds, `probe_inside`
            is on by default here. `common_random` is off, since nothing else would vary a noisy
            function between steps.

    >>> import torch_zo as zo
    >>> result = zo.minimize(lambda x: (x - 3).square().sum(), [0, 0], progress=False, seed=0)
    >>> result.x.round(decimals=4).tolist()
    [3.0, 3.0]
    """
    x = arguments.start_of(x0)
    limits = Limits(
        checks.optional_integer("budget", budget) or 1000 * x.numel(),
        target,
        checks.optional_integer("patience", patience) or 200 + 20 * x.numel(),
        sys.maxsize * restarts
        if isinstance(restarts, bool)
        else checks.integer("restarts", restarts, 0),
    )
    if restarts and x.numel() > LARGEST:
        raise ValueError(f"restarts takes at most {LARGEST:,} elements; x0 has {x.numel():,}.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor()."
        )
    if executor is not None and options.get("common_random"):
        raise ValueError("An executor's workers cannot share a random state. Drop common_random.")
    if options.get("penalty") is not None or options.get("floor") is not None:
        raise ValueError(
            "minimize ranks points by fn alone. Add a penalty to fn, and pass a floor as target; "
            "or call opt.step in a loop of your own."
        )
    if options.get("bounds") is not None:
        options["bounds"] = arguments.bounds_of(options["bounds"], x)
        if options.get("engine") not in ("pools", "per_tensor"):
            options.setdefault("probe_inside", True)
        elif "probe_inside" not in options:
            checks.warn(
                f"engine={options['engine']!r} calls the function outside the bounds. Drop it, or "
                "pass probe_inside=False to allow that."
            )
    opt = optimizer([x.requires_grad_()], **{"common_random": False, **options})
    search = Search(fn, opt, limits, executor)
    journal = None if checkpoint is None else _attached(checkpoint, search)
    try:
        with start_method_kept():
            bar = tqdm(total=limits.budget, unit="query", disable=not progress)
        with bar:
            result = _run(search, callback, bar)
            bar.update(result.queries - bar.n)
    finally:
        if journal is not None:
            journal.write(search.saved())
    return result


def _attached(path: str | os.PathLike[str], search: Search) -> Journal:
    bounds = [side.tolist() for side in search.box]
    start = search.start.tolist(), search.start.dtype
    journal = Journal(path, {"x0": start, "bounds": bounds, "maximize": search.sign < 0})
    if (saved := journal.read()) is not None:
        search.resume(saved)
    journal.write(search.saved())  # A file that cannot be written fails now, not hours later.
    search.ledger.after_call = lambda: journal.write(search.saved()) if journal.due else None
    return journal


def _run(search: Search, callback: Callback | None, bar: Any) -> Result:
    state, sign = search.state, search.sign
    result = Result(state.x, history=search.history)
    try:
        result.reason = _loop(search, result, callback, bar)
        x, loss = search.answer(result.reason)
    except KeyboardInterrupt:
        result.reason = "interrupted"
        x, loss = search.answer(result.reason)
    target = search.limits.target
    if result.reason in ("budget", "stalled") and target is not None and loss <= sign * target:
        result.reason = "target"
    result.x, result.queries = x.clone(), state.queries
    result.loss = sign * loss if math.isfinite(loss) else math.nan
    result.algorithms = list(state.algorithms)
    result.history = [*search.history, (result.queries, result.loss)]
    return result


def _loop(search: Search, result: Result, callback: Callback | None, bar: Any) -> str:
    state = search.state
    while True:
        try:
            if reason := search.verdict():
                return reason
            search.step()
        except BudgetSpent:
            return "budget"
        except FloatingPointError as error:
            if not health.gave_up(search.opt._runner.run) or state.best_loss == math.inf:
                raise
            checks.warn(f"minimize stopped early, and returns its best point so far. {error}")
            return "failed"
        search.settle()
        result.x, (result.queries, result.loss) = state.x.clone(), search.history[-1]
        result.algorithms = list(state.algorithms)
        bar.set_postfix(loss=f"{result.loss:.6g}", refresh=False)
        bar.update(result.queries - bar.n)
        if callback is not None and callback(result):
            return "callback"
