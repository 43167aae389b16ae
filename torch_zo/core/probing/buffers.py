"""Keeps a step's many forward passes from updating running statistics many times."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import nn

Result = TypeVar("Result")


def update_buffers_once(model: nn.Module, closure: Callable[[], Result]) -> Callable[[], Result]:
    """Wrap one step's closure so that `model`'s buffers get a single update.

    Every call sees the buffers as they were before the step, and leaves them as the first call
    with a finite loss did. Wrap anew for each step:

        opt.step(zo.update_buffers_once(model, lambda: loss_fn(model(x), y)))
    """
    before = {name: buffer.clone() for name, buffer in model.named_buffers()}
    after: dict[str, torch.Tensor] = {}

    def load(values: dict[str, torch.Tensor]) -> None:
        for name, buffer in model.named_buffers():
            if name in values and values[name].shape == buffer.shape:
                buffer.copy_(values[name])

    def wrapped() -> Result:
        if after:
            load(before)
        try:
            result = closure()
            finite = (
                not isinstance(result, torch.Tensor | float)
                or torch.as_tensor(result).isfinite().all()
            )
            if finite and not after:
                after.update({name: buffer.clone() for name, buffer in model.named_buffers()})
            return result
        finally:
            load(after or before)

    return wrapped
