"""Contexts that watch one forward pass, and leave nothing behind."""

import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .kinds import Layer

# Keywords that carry a mask, and the value in it that marks padding.
_MASKS = {"attention_mask": False, "src_key_padding_mask": True, "key_padding_mask": True}


@contextmanager
def unfused() -> Iterator[None]:
    """Turn off the paths that would run a layer without its hooks."""
    with ExitStack() as stack:
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def is_generating() -> bool:
    """Whether a method named `generate`, of a module, has led to this call."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "generate" and isinstance(frame.f_locals.get("self"), nn.Module):
            return True
        frame = frame.f_back
    return False


class Padding:
    """The latest mask given to a module around the layers, or else implied by `padding_idx`."""

    def __init__(self, around: Sequence[nn.Module], embeddings: Sequence[nn.Embedding]) -> None:
        self.mask: Tensor | None = None
        self._around, self._embeddings, self._given = around, embeddings, False

    def watch(self, stack: ExitStack) -> None:
        """Follow the pass until `stack` closes."""
        for module in self._around:
            stack.enter_context(module.register_forward_pre_hook(self._note, with_kwargs=True))
        for embedding in self._embeddings:
            stack.enter_context(embedding.register_forward_pre_hook(self._note_tokens))

    def _note(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        for given in (kwargs, *(each for each in args if isinstance(each, Mapping))):
            for key, padding in _MASKS.items():
                mask = given.get(key)
                if isinstance(mask, Tensor) and mask.ndim == 2:
                    self.mask, self._given = mask.bool() != padding, True

    def _note_tokens(self, embedding: Any, args: Any) -> None:
        if not self._given and args and args[0].ndim == 2:
            self.mask = args[0] != embedding.padding_idx


def _operands(func: Any, given: tuple[Any, ...]) -> tuple[Any, ...]:
    """Without a tensor that only lends its dtype, device or shape, as in x.to(weight)."""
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
