"""A method for `scipy.optimize.minimize`."""

import inspect
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import checks, extras, minimization
from ..core.handle import Handle
from ..minimization.constraints import read as read_constraints
from ..optimizers.harp import HARP

with extras.needed("scipy"):
    import numpy as np
    from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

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
    "infeasible": (5, "No point that satisfies the constraints was found."),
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
    Any other gets an `OptimizeWarning`.

    >>> import scipy.optimize
    >>> from torch_zo.integrations.scipy import minimize as harp
    >>> found = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1.0], method=harp)
    >>> found.success, found.x.round(5).tolist()
    (True, [1.0, 1.0])
    """
    for name in ("jac", "hess", "hessp"):
        if options.pop(name, None) is not None:
            checks.warn(f"This method measures only the function, and does not use {name}.")
    start = np.array(x0, dtype=float)
    options = _known(options)
    # With restarts, a run that has converged is where the search goes on.
    watch = _Watch(callback, _count("maxiter", maxiter), None if options.get("restarts") else tol)
    options["constraints"] = [
        each._replace(fun=partial(_on_array, each.fun, each.args), args=())
        for each in read_constraints(constraints, start.size)
    ]
    if bounds is not None:
        options["bounds"] = _sides(bounds, start.size)
    options = {"budget": _count("maxfev", maxfev), "progress": bool(disp), **options}
    result = minimization.minimize(partial(_on_array, fun, args), start, callback=watch, **options)
    status, message = _ENDINGS[watch.reason if result.reason == "callback" else result.reason]
    return OptimizeResult(
        x=result.x.numpy(),
        fun=result.loss,
        maxcv=result.violation,
        nfev=result.queries,
        nit=len(result.history) - 1,
        success=status == 0,
        status=status,
        message=message,
    )


def _on_array(fun: Callable[..., Any], args: tuple[Any, ...], x: Tensor) -> Any:
    with torch.enable_grad():  # SciPy's own methods leave autograd on.
        return fun(x.numpy(), *args)


def _count(name: str, value: Any) -> int | None:
    """Convert an option to a count. SciPy's users often write 1e4, or infinity for no limit."""
    if isinstance(value, float | np.floating) and value >= 1:
        value = int(min(value, sys.maxsize))
    return checks.optional_integer(name, value)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the options that neither `minimize` nor its optimizer takes, with SciPy's warning."""
    optimizer = options.get("optimizer", HARP)
    if not isinstance(optimizer, type):  # A function that builds one may take anything.
        return options
    names = Handle.keywords_of(optimizer)
    names.update(
        *(inspect.signature(each).parameters for each in (minimization.minimize, optimizer))
    )
    if unknown := options.keys() - names:
        warnings.warn(f"Unknown solver options: {', '.join(sorted(unknown))}", OptimizeWarning, 4)
    return {name: value for name, value in options.items() if name not in unknown}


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
    """A callback that calls SciPy's kind of callback, and applies `maxiter` and `tol`."""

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
