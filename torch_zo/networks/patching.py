"""Replaces an object's method for a while, such as a module's `forward` for one pass."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any


def replace_method(stack: ExitStack, owner: Any, name: str, method: Callable[..., Any]) -> None:
    """Until `stack` closes. A module's hooks still run."""
    if name in vars(owner):
        stack.callback(vars(owner).__setitem__, name, vars(owner)[name])
    else:
        stack.callback(vars(owner).pop, name, None)
    vars(owner)[name] = method
