"""Replaces a module's `forward` for the length of one pass."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import nn


def replace_forward(stack: ExitStack, module: nn.Module, forward: Callable[..., Any]) -> None:
    """Until `stack` closes. The module's hooks still run."""
    if "forward" in vars(module):
        stack.callback(vars(module).__setitem__, "forward", module.forward)
    else:
        stack.callback(vars(module).pop, "forward", None)
    vars(module)["forward"] = forward
