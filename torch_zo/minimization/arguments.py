"""Reads the start and the bounds, as people used to other libraries may give them."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .. import checks

_DIFFERENCE = (
    "Here bounds is (low, high), each with an entry for every element; SciPy takes one "
    "(low, high) pair for each element."
)


def start_of(x0: Any) -> Tensor:
    """A floating-point copy."""
    start = torch.as_tensor(x0, dtype=None if hasattr(x0, "dtype") else torch.float64).detach()
    wide = torch.float32 if start.device.type == "mps" else torch.float64
    x = (start if start.is_floating_point() or start.is_complex() else start.to(wide)).clone()
    if not x.isfinite().all():
        raise ValueError("x0 holds NaN or infinity; start from finite values.")
    return x


def bounds_of(bounds: Any, x: Tensor) -> Any:
    """As an optimizer takes them. What looks like SciPy's pairs gets a warning or an error."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(torch.tensor(side).squeeze() for side in (bounds.lb, bounds.ub))
    pairs = bounds.tolist() if hasattr(bounds, "tolist") else bounds
    if not isinstance(pairs, tuple | list) or len(pairs) != x.numel():
        return bounds
    if not all(map(_is_range, pairs)):
        return bounds
    fix = "For those pairs, pass scipy.optimize.Bounds, or use torch_zo.integrations.scipy."
    if pairs is not bounds or len(pairs) != 2 or not all(map(_is_ordered, zip(*pairs))):
        raise ValueError(f"bounds looks like SciPy's pairs. {_DIFFERENCE} {fix}")
    checks.warn(
        f"bounds is read as low={list(pairs[0])} and high={list(pairs[1])}. {_DIFFERENCE} {fix} "
        "If this reading is right, pass low and high as arrays or tensors."
    )
    return bounds


def _is_range(pair: Any) -> bool:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        return False
    return None in pair or (_is_ordered(pair) and pair[0] != pair[1])


def _is_ordered(pair: Any) -> bool:
    return all(isinstance(each, Real) for each in pair) and bool(pair[0] <= pair[1])
