"""`minimize` and `least_squares`."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any

from torch import Tensor

from ..core.optimizer import ZerothOrderOptimizer
from ..core.probing.closures import Batched
from ..optimizers.harp import HARP
from . import building, callers, journal, loop
from .constraints import read as read_constraints
from .function import Function
from .loop import Callback
from .state import Result


def minimize(
    fn: Callable[[Tensor], Any] | Batched,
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
    checkpoint: journal.Place | None = None,
    constraints: Any = None,
    constraint_tol: float | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Result:
    """Minimize `fn(x)` from `x0`, in at most `budget` calls. Ctrl-C returns the result so far.

    Args:
        fn: Takes a tensor shaped like `x0`, and returns a number or a one-element tensor. If it
            is `Batched`, it takes a stack of those and returns a loss for each.
        x0: A tensor, array or list; it is not changed. Lists and integers become float64.
        budget: The most calls to make; by default 1,000 for each element.
        optimizer: The class to run.
        target: Stop at a point whose loss is at most this (at least, with `maximize=True`).
        patience: Stop after this many queries in which the loss did not change beyond rounding.
            By default 200 + 20 for each element, or with constraints 20 + 10 for each. Noise counts
            as change.
        callback: Gets the `Result` so far after each step, and returns True to stop.
        progress: Whether to show a progress bar.
        restarts: The most times to leave a minimum and look for a lower one. True sets no limit.
        executor: From `concurrent.futures`; it evaluates independent probes together.
        checkpoint: A file to save the run in. If it exists, the run goes on from there, once
            a call outside the budget has shown that `fn` is the same.
        constraints: SciPy's dicts, `LinearConstraint` or `NonlinearConstraint`, alone or in a list.
            Their functions get a tensor, at every point that `fn` does.
        constraint_tol: The largest violation that counts as none; by default 1e-6 in float64.
        batch_size: The points that your workers can evaluate at once. The search then fills its
            rounds, and needs fewer of them, but more calls. `Batched` sets it by its `chunk_size`.
        **options: Passed to the optimizer, such as `bounds` or `seed`. With bounds, `probe_inside`
            is on by default here. `common_random` is off, since nothing else would vary a noisy
            function between steps.

    >>> import torch_zo as zo
    >>> result = zo.minimize(lambda x: (x - 3).square().sum(), [0, 0], progress=False, seed=0)
    >>> result.x.round(decimals=4).tolist()
    [3.0, 3.0]
    """
    return _solve(
        fn,
        x0,
        False,
        budget=budget,
        optimizer=optimizer,
        target=target,
        patience=patience,
        callback=callback,
        progress=progress,
        restarts=restarts,
        executor=executor,
        checkpoint=checkpoint,
        constraints=constraints,
        constraint_tol=constraint_tol,
        batch_size=batch_size,
        **options,
    )


def least_squares(residuals: Callable[[Tensor], Any] | Batched, x0: Any, **keywords: Any) -> Result:
    """Minimize the sum of the squares of `residuals(x)`, in far fewer calls than `minimize` needs.

    `residuals` returns a tensor, array or list, of the same size at every point. `Result.loss` is
    the sum of squares. The keywords are those of `minimize`, but of an optimizer's it takes only
    `bounds` and `seed`.

    >>> import torch, torch_zo as zo
    >>> t = torch.linspace(0, 1, 9, dtype=torch.float64)
    >>> errors = lambda b: b[0] * (-b[1] * t).exp() - 2 * (-3 * t).exp()
    >>> zo.least_squares(errors, [1, 1], budget=30, progress=False).x.round(decimals=4).tolist()
    [2.0, 3.0]
    """
    return _solve(residuals, x0, True, **keywords)


def _solve(
    fn: Callable[[Tensor], Any] | Batched,
    x0: Any,
    squares: bool,
    /,
    *,
    constraints: Any = None,
    callback: Callback | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    checkpoint: journal.Place | None = None,
    **keywords: Any,
) -> Result:
    x = building.start_of(x0)
    function = Function(fn, squares, read_constraints(constraints, x.numel()))
    stacked = executor is not None or isinstance(fn, Batched)
    search = building.build(function, callers.choose(function, executor), x, stacked, **keywords)
    if stacked and not search.limits.stacked:
        raise ValueError(
            f"An executor or a Batched function needs a copy of x for each probe, and these "
            f"{x.numel():,} elements are streamed without one. Drop it."
        )

    def after_step(so_far: Result) -> bool | None:
        loop.show(bar, so_far)
        return callback is not None and callback(so_far)

    recording = nullcontext() if checkpoint is None else journal.recording(checkpoint, search)
    with recording, loop.progress_bar(search, progress) as bar:
        try:
            result = loop.conclude(search, loop.run(search, after_step))
        except KeyboardInterrupt:
            result = loop.conclude(search, "interrupted")
        loop.show(bar, result)
    return result
