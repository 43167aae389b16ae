"""Reads `bounds`, which is (low, high) or, as in SciPy, one such pair for each element."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ...arrays import listed, tensor_of


def checked(bounds: Any, params: list[Tensor]) -> tuple[Any, ...] | None:
    """Return (low, high), each a number or a tensor that broadcasts to every parameter."""
    if bounds is None:
        return None
    sides = _sides(bounds, params)
    try:
        low, high = (
            tensor_of(far if limit is None else limit).detach().cpu().double()
            for limit, far in zip(sides, (-torch.inf, torch.inf))
        )
        for p in params:
            low.expand(p.shape), high.expand(p.shape)
        ordered = bool((low <= high).all())
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be numbers, or tensors that broadcast to each parameter of their group. "
            "Give parameters of other shapes a group of their own."
        ) from error
    if not ordered:
        raise ValueError("bounds must have low <= high everywhere, and no NaN.")
    return tuple(limit.clone() if limit.ndim else limit.item() for limit in (low, high))


def _sides(bounds: Any, params: list[Tensor]) -> Any:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return [tensor_of(side).squeeze() for side in (bounds.lb, bounds.ub)]
    if not hasattr(bounds, "__len__") or isinstance(bounds, str | dict | set):
        raise _unreadable(bounds)
    size = sum(p.numel() for p in params)
    if len(bounds) == size and _are_pairs(pairs := listed(bounds)):
        ends = [[-torch.inf if a is None else a, torch.inf if b is None else b] for a, b in pairs]
        if size != 2 or _means_pairs(bounds, ends):
            return _by_element(tensor_of(ends), params)
    if len(bounds) != 2:
        raise _unreadable(bounds)
    return bounds


def _are_pairs(rows: Any) -> bool:
    return isinstance(rows, list) and all(
        isinstance(row, list) and len(row) == 2 and all(isinstance(v, Real | None) for v in row)
        for row in rows
    )


def _means_pairs(bounds: Any, rows: list[list[float]]) -> bool:
    """True if bounds for two elements mean a pair for each. Both readings have the same shape."""
    if isinstance(bounds, tuple) and all(hasattr(side, "shape") for side in bounds):
        return False
    if any(None in row for row in listed(bounds)):
        return True
    kinds = [type(bounds), *map(type, bounds)] if isinstance(bounds, tuple | list) else []
    as_pairs = _makes_sense(rows, foreign=kinds == [tuple, list, list])
    as_sides = _makes_sense([*zip(*rows)], foreign=kinds == [list, tuple, tuple])
    if as_pairs and as_sides:
        lows, highs = map(list, zip(*rows))
        raise ValueError(
            f"bounds={bounds!r} could be a (low, high) pair for each of the two elements, or their "
            "two lows and then their two highs. For the first, pass "
            f"(torch.tensor({lows}), torch.tensor({highs})); for the second, "
            f"(torch.tensor({rows[0]}), torch.tensor({rows[1]})). Arrays work too."
        )
    return as_pairs


def _makes_sense(ranges: list[Any], foreign: bool) -> bool:
    """True if a user could mean these two ranges.

    Nobody fixes both elements. Fixing one is believed unless the brackets are `foreign`: SciPy's
    pairs are written [(a, b), (c, d)], and two sides ([a, b], [c, d]).
    """
    fixed = sum(low == high for low, high in ranges)
    return all(low <= high for low, high in ranges) and fixed < (1 if foreign else 2)


def _by_element(pairs: Tensor, params: list[Tensor]) -> list[Tensor]:
    if len(params) == 1:
        return [side.reshape(params[0].shape) for side in pairs.unbind(1)]
    if not (pairs == pairs[0]).all():
        raise ValueError(
            "bounds has a pair for each element, which needs a group of one parameter. Give each "
            "parameter a group, with its own bounds."
        )
    return [*pairs[0]]


def _unreadable(bounds: Any) -> ValueError:
    return ValueError(
        f"bounds must be a pair (low, high), one such pair for each element, or None; got "
        f"{bounds!r:.200}."
    )
