"""Argument checks whose messages name the argument and what it accepts, and warnings."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection
from functools import partial
from numbers import Integral, Real
from typing import Any

import torch


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a float in [low, high), or in (low, high) if `above`."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    valid = isinstance(value, Real) and not isinstance(value, bool)
    if not valid or not low <= value < high or (above and value == low):
        limits = f", {'above' if above else 'at least'} {low:g}" if low > -math.inf else ""
        limits += f" and below {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be a finite number{limits}; got {value!r}.")
    return float(value)


def optional_number(name: str, value: Any) -> float | None:
    """Like `number`, but lets None through."""
    return None if value is None else number(name, value)


def optional_finite(name: str, value: Any) -> float | None:
    """Return `value` as a float of either sign, or let None through."""
    return None if value is None else number(name, value, -math.inf, above=True)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float above zero."""
    return number(name, value, above=True)


def optional_positive(name: str, value: Any) -> float | None:
    """Like `positive`, but lets None through."""
    return None if value is None else positive(name, value)


def integer(name: str, value: Any, low: int = 1) -> int:
    """Return `value` as an int of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}; got {value!r}.")
    return int(value)


def optional_integer(name: str, value: Any, low: int = 1) -> int | None:
    """Like `integer`, but lets None through."""
    return None if value is None else integer(name, value, low)


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """Return the entry of `allowed` that equals `value`."""
    for option in allowed:
        if option == value:
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def one_of(*allowed: Any) -> Callable[[str, Any], Any]:
    """Return a check of a name and a value, which accepts only these values."""
    return partial(choice, allowed=allowed)


def warn(message: str) -> None:
    """Issue a RuntimeWarning that points at the first caller outside this package and torch."""
    frame, level, ours = inspect.currentframe(), 1, (__name__.partition(".")[0], "torch")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, refusing strings and other stand-ins."""
    return bool(choice(name, value, (False, True)))
