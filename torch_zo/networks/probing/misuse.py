"""Watches the first pass for closures that node perturbation cannot learn from."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..hooks import replace_method
from ..kinds import Layer


def watch_generate(stack: ExitStack, model: nn.Module, note: Callable[[], None]) -> None:
    """Until `stack` closes, call `note` whenever one of the model's modules runs `generate`."""

    def noted(generate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        note()
        return generate(*args, **kwargs)

    for module in model.modules():
        if callable(generate := getattr(type(module), "generate", None) and module.generate):
            replace_method(stack, module, "generate", partial(noted, generate))


def _operands(func: Any, given: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the operands, without one that only lends its dtype or shape, as in x.to(weight)."""
    name = getattr(func, "__name__", "")
    if name == "to" or name.endswith("_as"):
        return given[:1]
    return given[1:] if name.startswith("new_") or name.endswith("_like") else given


class OutsideUses(TorchFunctionMode):
    """Collects the `names` of layers whose parameters are computed with outside their calls."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        super().__init__()
        self.names: set[str] = set()
        self._layers, self._depth = layers, 0
        self._owners = {id(p): layer.name for layer in layers for p in layer.params}

    def watch(self, stack: ExitStack) -> None:
        """Follow the pass until `stack` closes."""
        for layer in self._layers:
            stack.enter_context(layer.module.register_forward_pre_hook(self._enter, prepend=True))
            stack.enter_context(layer.module.register_forward_hook(self._leave))
        stack.enter_context(self)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if (
            not self._depth
            and isinstance(result, Tensor | tuple)
            and type(result) is not torch.Size
        ):
            given = map(id, _operands(func, (*args, *(kwargs or {}).values())))
            self.names.update(self._owners[each] for each in given if each in self._owners)
        return result

    def _enter(self, *_: Any) -> None:
        self._depth += 1

    def _leave(self, *_: Any) -> None:
        self._depth -= 1
