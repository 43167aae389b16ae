"""A front for those who have a function and no loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from . import checks
from .core.optimizer import ZerothOrderOptimizer
from .measure.closures import as_losses
from .optimizers.harp import HARP


@dataclass
class Result:
    """Where `minimize` stands.

    Attributes:
        x: The latest iterate, shaped like `x0`.
        loss: The loss measured there; in a callback, the latest step's.
        queries: Calls of the function so far.
        history: (queries, loss) after each step.
        reason: Why it stopped: "budget", "target", "stalled" or "callback".
    """

    x: Tensor
    loss: float = math.nan
    queries: int = 0
    history: list[tuple[int, float]] = field(default_factory=list, repr=False)
    reason: str = ""


class _BudgetSpent(Exception):
    """Ends a step that would overrun the budget; the optimizer puts x back."""


def minimize(
    fn: Callable[[Tensor], Any],
    x0: Any,
    *,
    budget: int | None = None,
    optimizer: Callable[..., ZerothOrderOptimizer] = HARP,
    target: float | None = None,
    patience: int | None = None,
    callback: Callable[[Result], bool | None] | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Minimize `fn(x)` from `x0`, in at most `budget` calls.

    Args:
        fn: Takes a tensor shaped like `x0`, and returns a number or a one-element tensor.
        x0: A tensor, array or list; it is not changed. Lists and integers become float64.
        budget: The most calls to make; by default 1,000 for each element.
        optimizer: The class to run.
        target: Stop once a step's loss is at most this (at least, with `maximize=True`).
        patience: Stop after this many queries in which the loss did not change beyond rounding.
            By default 200 + 20 for each element. Noise counts as change.
        callback: Gets the `Result` so far after each step, and returns True to stop.
        progress: Whether to show a progress bar.
        **options: Passed to the optimizer, such as `bounds` or `seed`. `common_random` is off
            by default here, since nothing else would vary a noisy function between steps.

    >>> import torch_zo as zo
    >>> result = zo.minimize(lambda x: (x - 3).square().sum(), [0, 0], progress=False, seed=0)
    >>> result.x.round(decimals=4).tolist()
    [3.0, 3.0]
    """
    start = torch.as_tensor(x0, dtype=None if hasattr(x0, "dtype") else torch.float64).detach()
    x = (start if start.is_floating_point() or start.is_complex() else start.double()).clone()
    if not x.isfinite().all():
        raise ValueError("x0 holds NaN or infinity; start from finite values.")
    limit = checks.optional_integer("budget", budget) or 1000 * x.numel()
    patience = checks.optional_integer("patience", patience) or 200 + 20 * x.numel()
    opt = optimizer([x.requires_grad_()], **{"common_random": False, **options})
    sign, result = -1 if options.get("maximize") else 1, Result(x.detach().clone())
    settled_at, settled_loss = 0, math.nan

    def closure() -> Any:
        if result.queries >= limit - 1:  # The last query measures the result.
            raise _BudgetSpent
        result.queries += 1
        return fn(x.detach().clone())

    with tqdm(total=limit, unit="query", disable=not progress) as bar:
        while not result.reason:
            try:
                result.loss = float(opt.step(closure))
            except _BudgetSpent:
                result.reason = "budget"
                break
            result.x = x.detach().clone()
            result.history.append((result.queries, result.loss))
            bar.set_postfix(loss=f"{result.loss:.6g}", refresh=False)
            bar.update(result.queries - bar.n)
            if not math.isclose(result.loss, settled_loss, rel_tol=4 * torch.finfo(x.dtype).eps):
                settled_at, settled_loss = result.queries, result.loss
            if callback is not None and callback(result):
                result.reason = "callback"
            elif target is not None and sign * result.loss <= sign * target:
                result.reason = "target"
            elif result.queries - settled_at >= patience:
                result.reason = "stalled"
        with torch.no_grad():
            result.loss = float(as_losses(fn(result.x.clone()), 1))
        result.queries += 1
        result.history.append((result.queries, result.loss))
        bar.update(result.queries - bar.n)
    return result
