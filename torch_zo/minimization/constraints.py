"""Reads constraints in SciPy's forms, without importing SciPy."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import checks
from ..arrays import listed, tensor_of

_FORMS = (
    'a dict such as {"type": "ineq", "fun": f}, a LinearConstraint, a NonlinearConstraint, or a '
    "list of those"
)


class Constraint(NamedTuple):
    """The constraint lb ≤ fun(x, *args) ≤ ub."""

    fun: Callable[..., Any]
    lb: Any
    ub: Any
    args: tuple[Any, ...] = ()

    def values(self, x: Tensor) -> Any:
        """Call `fun`. A truth value is refused if False, which is 0, would count as met."""
        values = self.fun(x, *self.args)
        if _has_truth_values(listed(values)) and ((self.lb <= 0) & (self.ub >= 0)).any():
            raise TypeError(
                "A constraint returned True or False, and False would count as met. Return by how "
                'much it holds: for x.sum() <= 1, {"type": "ineq", "fun": lambda x: 1 - x.sum()}.'
            )
        return values

    def residuals(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split the values of `fun` into those that must be zero, and those at most zero."""
        if len(self.lb) not in (1, len(values)):
            raise ValueError(
                f"A constraint returned {len(values)} values, but has {len(self.lb)} limits. "
                "Give lb and ub one entry, or one for each value."
            )
        low, high = (side.to(values.device).expand_as(values) for side in (self.lb, self.ub))
        below, above = (low < high) & low.isfinite(), (low < high) & high.isfinite()
        excesses = torch.cat([(low - values)[below], (values - high)[above]])
        return (values - low)[low == high], excesses


def read(given: Any, size: int) -> list[Constraint]:
    """Read constraints in any of SciPy's forms, for a point of `size` elements."""
    if given is None:
        return []
    several = isinstance(given, list | tuple) and not isinstance(given, Constraint)
    return [_checked(_one(each, size)) for each in (given if several else [given])]


def _one(given: Any, size: int) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        kind = checks.choice("A constraint's type", str(given.get("type")).lower(), ("eq", "ineq"))
        fun: Any = given.get("fun")
        return Constraint(fun, 0.0, 0.0 if kind == "eq" else math.inf, tuple(given.get("args", ())))
    if not (hasattr(given, "lb") and (hasattr(given, "fun") or hasattr(given, "A"))):
        raise TypeError(f"constraints must be {_FORMS}; got a {type(given).__name__}.")
    if torch.tensor(getattr(given, "keep_feasible", False)).any():
        raise ValueError(
            "keep_feasible cannot be honoured: only bounds are never crossed. Drop it, and let the "
            "function return NaN where it is undefined; or state the limits as bounds."
        )
    if hasattr(given, "fun"):
        return Constraint(given.fun, given.lb, given.ub)
    matrix = _numbers(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
    if matrix.shape[-1] != size:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[-1]} columns; x0 has {size} elements."
        )
    return Constraint(partial(_product, matrix), given.lb, given.ub)


def _checked(constraint: Constraint) -> Constraint:
    if not callable(constraint.fun):
        raise TypeError(f"A constraint needs a function as its 'fun'; got {constraint.fun!r}.")
    low, high = _numbers(constraint.lb).flatten(), _numbers(constraint.ub).flatten()
    fitting = len(low) == len(high) or 1 in (len(low), len(high))
    if not (fitting and ((low <= high) & (low < math.inf) & (high > -math.inf)).all()):
        raise ValueError(
            "A constraint needs lb ≤ ub, entry by entry, and infinity where there is no limit; "
            f"got {low.tolist()} and {high.tolist()}."
        )
    low, high = torch.broadcast_tensors(low, high)
    return constraint._replace(lb=low, ub=high)


def _has_truth_values(values: Any) -> bool:
    return any(map(_has_truth_values, values)) if type(values) is list else type(values) is bool


def _numbers(given: Any) -> Tensor:
    return tensor_of(given).detach().cpu().double()


def _product(matrix: Tensor, x: Any) -> Tensor:
    return matrix @ torch.as_tensor(x).flatten().cpu().double()
