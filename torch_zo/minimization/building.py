"""Builds a search from the keywords that `minimize`, `least_squares` and `AskTell` share."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..arrays import tensor_of
from ..core.handle import Handle
from ..core.optimizer import ZerothOrderOptimizer
from ..optimizers.harp import HARP
from .callers import Caller
from .function import Function
from .restarts import LARGEST
from .search import Limits, Search
from .vector_search import VectorSearch

# What the method for residuals and constraints takes of an optimizer's keywords.
_VECTOR_OPTIONS = {"bounds", "seed", "maximize", "probe_inside"}
# Chosen: constraints hold to within this, or to within this many roundings of x if that is more.
_TOLERANCE, _ROUNDINGS = 1e-6, 100
# Chosen: unasked, a round is filled up to 2d points, or this many. More teach a quadratic little.
_WIDEST = 16


def start_of(x0: Any) -> Tensor:
    """Return a floating-point copy of `x0`, after checking that it is finite."""
    start = tensor_of(x0).detach()
    wide = torch.float32 if start.device.type == "mps" else torch.float64
    x = (start if start.is_floating_point() or start.is_complex() else start.to(wide)).clone()
    if not x.isfinite().all():
        raise ValueError("x0 holds NaN or infinity; start from finite values.")
    return x


def build(
    function: Function,
    caller: Caller,
    x: Tensor,
    stacked: bool,
    *,
    budget: int | None = None,
    optimizer: Callable[..., ZerothOrderOptimizer] = HARP,
    target: float | None = None,
    patience: int | None = None,
    restarts: int = 0,
    batch_size: int | None = None,
    constraint_tol: float | None = None,
    **options: Any,
) -> Search:
    """Build the search. `stacked` is True if the caller can evaluate several points at once."""
    size = x.numel()
    if restarts and size > LARGEST:
        raise ValueError(f"restarts takes at most {LARGEST:,} elements; x0 has {size:,}.")
    if (stacked or batch_size is not None) and options.get("common_random"):
        raise ValueError(
            "Calls that are made in rounds, as with batch_size, an executor, Batched or AskTell, "
            "cannot share a random state. Drop common_random, or make the calls one at a time."
        )
    if function.is_vector:
        options["engine"] = _engine_for_vectors(function, optimizer, options)
    elif options.get("engine") == "gauss_newton":
        raise ValueError("engine='gauss_newton' needs residuals. Call least_squares with them.")
    opt = optimizer([x.requires_grad_()], **_defaults(options))
    widest = min(function.chunk_size, max(2 * size, _WIDEST))
    tolerance = checks.optional_number("constraint_tol", constraint_tol)
    usual_patience = 10 * (size + 2) if function.is_vector else 200 + 20 * size
    limits = Limits(
        budget=checks.optional_integer("budget", budget) or 1000 * size,
        target=target,
        patience=checks.optional_integer("patience", patience) or usual_patience,
        restarts=_count(restarts),
        tolerance=_usual_tolerance(x) if tolerance is None else tolerance,
        stacked=(stacked or batch_size is not None) and Handle(opt).takes_batches,
        width=checks.optional_integer("batch_size", batch_size) or widest,
    )
    return (VectorSearch if function.is_vector else Search)(function, caller, opt, limits)


def _count(restarts: int) -> int:
    if isinstance(restarts, bool):
        return sys.maxsize * restarts
    return checks.integer("restarts", restarts, 0)


def _usual_tolerance(x: Tensor) -> float:
    return max(_TOLERANCE, _ROUNDINGS * torch.finfo(x.dtype).eps)


def _engine_for_vectors(function: Function, optimizer: Any, options: dict[str, Any]) -> str:
    """Return the name of the one engine that takes this function, after checking the keywords."""
    engine = "gauss_newton" if function.squares else "sqp"
    allowed = _VECTOR_OPTIONS - ({"maximize"} if function.squares else set())
    allowed |= {"engine"} if options.get("engine") in ("auto", engine) else set()
    given = {name for name, value in options.items() if value is not None and value is not False}
    if unfit := sorted(given - allowed) + ["optimizer"] * (optimizer is not HARP):
        who = "least_squares" if function.squares else "minimize with constraints"
        raise TypeError(f"{who} always runs {engine!r}, and takes no {unfit[0]!r}. Drop that.")
    return engine


def _defaults(given: dict[str, Any]) -> dict[str, Any]:
    """Return the optimizer's keywords."""
    options = {"common_random": False, **given}
    if options.get("penalty") is not None or options.get("floor") is not None:
        raise ValueError(
            "minimize ranks points by fn alone. Add a penalty to fn, and pass a floor as target; "
            "or call opt.step in a loop of your own."
        )
    if options.get("bounds") is not None:
        if options.get("engine") != "per_tensor":
            options.setdefault("probe_inside", True)
        elif "probe_inside" not in options:
            raise ValueError(
                f"engine={options['engine']!r} calls the function outside the bounds. Drop it, or "
                "pass probe_inside=False to allow that."
            )
    return options
