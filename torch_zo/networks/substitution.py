"""Runs a model with other values for some parameters, which exist for one module at a time."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..ambient import without_autocast


@contextmanager
def substituted(
    model: nn.Module, params: Collection[Tensor], change: Callable[[Tensor], None]
) -> Iterator[None]:
    """While a parameter's module runs, the parameter is a copy, which `change` has written to.

    The parameter's own memory is never touched.
    """
    originals: dict[Tensor, Tensor] = {}

    def enter(module: nn.Module, args: Any) -> None:
        for p in module.parameters(recurse=False):
            if p in params and p not in originals:
                originals[p] = p.data
                with without_autocast(p.device), torch.no_grad():
                    p.data = p.data.clone()
                    change(p)
        torch.clear_autocast_cache()

    def leave(*_: Any) -> None:
        while originals:
            p, original = originals.popitem()
            p.data = original
        torch.clear_autocast_cache()

    with ExitStack() as stack:
        stack.callback(leave)
        for module in model.modules():
            if any(p in params for p in module.parameters(recurse=False)):
                stack.enter_context(module.register_forward_pre_hook(enter, prepend=True))
                stack.enter_context(module.register_forward_hook(leave))
        yield
