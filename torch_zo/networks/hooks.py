"""Contexts that watch one forward pass, and leave nothing behind."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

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


def replace_method(stack: ExitStack, owner: Any, name: str, method: Callable[..., Any]) -> None:
    """Replace a method until `stack` closes. A module's hooks still run."""
    if name in vars(owner):
        stack.callback(vars(owner).__setitem__, name, vars(owner)[name])
    else:
        stack.callback(vars(owner).pop, name, None)
    vars(owner)[name] = method


def is_dora(module: nn.Module) -> bool:
    """True if it is peft's module for the magnitudes of a linear layer."""
    return type(module).__name__ == "DoraLinearLayer"


def hide_norms(stack: ExitStack, modules: Iterable[nn.Module]) -> None:
    """Until `stack` closes, make these DoRA modules multiply their adapters without calling them.

    peft calls the adapters on an identity matrix, which no probe must see. That only gives the
    norm of the adapted weight, which the gradient takes as a constant (Liu et al., "DoRA:
    Weight-Decomposed Low-Rank Adaptation").
    """
    for module in modules:
        replace_method(stack, module, "get_lora_weight", _product)


def _product(lora_A: Any, lora_B: Any, **_: Any) -> Tensor:
    with torch._C.DisableTorchFunction():
        return lora_B.weight @ lora_A.weight
