"""A method for `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .. import checks, extras, minimization

with extras.needed("scipy"):
    import numpy as np
    from scipy.optimize import Bounds, OptimizeResult

__all__ = ["minimize"]

# By reason: SciPy's status, which is 0 for success and 99 for a callback, and the message.
_ENDINGS = {
    "target": (0, "The target was reached."),
    "stalled": (0, "The loss stopped changing."),
    "tol": (0, "The loss and x changed by less than tol."),
    "budget": (1, "The maximum number of function evaluations was reached."),
    "maxiter": (2, "The maximum number of iterations was reached."),
    "failed": (3, "The function kept returning NaN or infinity."),
    "interrupted": (4, "Interrupted by the user."),
    "callback": (99, "`callback` raised `StopIteration`."),
}
# Chosen: `tol` must hold over this many steps, since a step may only gather samples.
_CALM_STEPS = 4


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    constraints: Any = (),
    maxfev: int | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method`. `fun` gets a NumPy array, and never one outside the bounds.

    `options` holds `maxfev`, `maxiter` (steps), `disp`, and any keyword of `torch_zo.minimize`.

    >>> import scipy.optimize
    >>> from torch_zo.integrations.scipy import minimize as harp
    >>> found = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1.0], method=harp)
    >>> found.success, found.x.round(5).tolist()
    (True, [1.0, 1.0])
    """
    if constraints:
        raise ValueError(
            "This method takes bounds but no constraints. Pass project, or use COBYQA."
        )
    for name in ("jac", "hess", "hessp"):
        if options.pop(name, None) is not None:
            checks.warn(f"This method measures only the function, and does not use {name}.")
    start = np.array(x0, dtype=float)
    watch = _Watch(callback, checks.optional_integer("maxiter", maxiter), tol)
    if bounds is not None:
        options["bounds"] = _sides(bounds, start.size)
    # SciPy's users often write 1e4 for a count.
    budget = int(maxfev) if isinstance(maxfev, float) and maxfev.is_integer() else maxfev
    options = {"budget": checks.optional_integer("maxfev", budget), "progress": disp, **options}
    result = minimization.minimize(partial(_on_array, fun, args), start, callback=watch, **options)
    status, message = _ENDINGS[watch.reason or result.reason]
    return OptimizeResult(
        x=result.x.numpy(),
        fun=result.loss,
        nfev=result.queries,
        nit=len(result.history) - 1,
        success=status == 0,
        status=status,
        message=message,
    )


def _on_array(fun: Callable[..., Any], args: tuple[Any, ...], x: Tensor) -> Any:
    return fun(x.numpy(), *args)


def _sides(bounds: Any, size: int) -> tuple[Any, Any]:
    try:
        if not isinstance(bounds, Bounds):
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            bounds = Bounds(*np.array(pairs, dtype=float).T)
        low, high = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds, or a (low, high) pair for each of the {size} elements."
        ) from error
    return low, high


class _Watch:
    """After each step: calls SciPy's kind of callback, and applies `maxiter` and `tol`."""

    def __init__(self, callback: Any, maxiter: int | None, tol: float | None) -> None:
        self.callback, self.maxiter, self.tol = (
            callback,
            maxiter,
            checks.optional_number("tol", tol),
        )
        self.reason, self.recent = "", list[Any]()
        try:
            self.by_name = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        except (TypeError, ValueError):
            self.by_name = False

    def __call__(self, result: minimization.Result) -> bool:
        x = result.x.numpy()
        self.recent = [*self.recent[-_CALM_STEPS:], np.append(x, result.loss)]
        try:
            if self.by_name:
                so_far = OptimizeResult(x=x, fun=result.loss, nfev=result.queries)
                self.callback(intermediate_result=so_far)
            elif self.callback is not None:
                self.callback(x)
        except StopIteration:
            self.reason = "callback"
        else:
            calm = self.tol is not None and np.ptp(self.recent, axis=0).max() <= self.tol
            if calm and len(self.recent) > _CALM_STEPS:
                self.reason = "tol"
            elif self.maxiter is not None and len(result.history) >= self.maxiter:
                self.reason = "maxiter"
        return bool(self.reason)
