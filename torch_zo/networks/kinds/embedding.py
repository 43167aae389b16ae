"""Embeddings, and so soft prompts."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..products import Product
from .base import Hook, Layer


@dataclass(frozen=True, eq=False)
class Embedding(Layer):
    """An embedding, whose table is Wᵀ. Its input a is one-hot, or zero for `padding_idx`."""

    @property
    def width(self) -> int:
        return self.module.embedding_dim

    @property
    def fan_in(self) -> int:
        return self.module.num_embeddings

    def watch(self, stack: ExitStack, hook: Hook) -> None:
        super().watch(stack, stack.enter_context(_Copies(hook)).called)

    def read(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-1)

    def inputs(self, x: Tensor) -> Tensor:
        return self.sums(x.unsqueeze(1), torch.ones(len(x), 1, device=x.device))

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        sums = weights.new_zeros(len(x), self.fan_in).scatter_add_(1, x[..., 0].long(), weights)
        if self.module.padding_idx is not None:
            sums[:, self.module.padding_idx] = 0
        return sums

    def _weight_products(self, left: Tensor, right: Tensor) -> list[Product]:
        return super()._weight_products(right, left)


class _Copies(TorchFunctionMode):
    """Counts it as a call when a soft prompt, which is looked up once, is copied to each row."""

    def __init__(self, hook: Hook) -> None:
        super().__init__()
        self._hook = hook
        self._single: tuple[Tensor, Tensor] | None = None  # the latest call, if it had one row

    def called(self, x: Tensor, y: Tensor) -> Tensor | None:
        self._single = (x, y) if x.ndim == 2 and len(x) == 1 else None
        return self._hook(x, y)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self._single and func in (Tensor.repeat, Tensor.expand) and args[0] is self._single[1]:
            x, y = self._single
            if result.shape[1:] == y.shape[1:] and len(result) > 1:
                moved = self._hook(x.expand(len(result), -1), result)
                return result if moved is None else moved
        return result
