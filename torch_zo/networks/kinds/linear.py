"""Linear layers and convolutions, also when pruned or weight-normed."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..products import Product
from .base import Hook, Layer
from .quantized import dequantized

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
_CONVOLVE = {1: torch.conv1d, 2: torch.conv2d, 3: torch.conv3d}
_OPERATIONS = {nn.functional.linear, *_CONVOLVE.values()}
_USUAL_FORWARDS = {kind.forward for kind in (nn.Linear, *CONVOLUTIONS)}


@dataclass(frozen=True, eq=False)
class Matrix(Layer):
    """A layer with a weight matrix.

    Under weight normalization each row of W is g · v/‖v‖, where `magnitude` is g and `weight` is v.
    """

    magnitude: Tensor | None = None

    primary = True

    @property
    def params(self) -> list[Tensor]:
        return [p for p in (self.magnitude, self.weight, self.bias) if p is not None]

    def within(self, params: set[Tensor]) -> Self:
        if self.magnitude is None or {self.magnitude, self.weight} <= params:
            return super().within(params)
        return replace(super().within(params), weight=None, magnitude=None)

    def watch(self, stack: ExitStack, hook: Hook) -> None:
        if type(self.module).forward in _USUAL_FORWARDS or is_conv1d(self.module):
            super().watch(stack, hook)
        else:
            _InnerCall(self.module, hook).watch(stack)

    def _weight_products(self, left: Tensor, right: Tensor) -> list[Product]:
        if self.magnitude is None:
            return super()._weight_products(left, right)
        assert self.weight is not None
        v, g = self.weight.flatten(1).to(left), self.magnitude.flatten().to(left)
        lengths = v.norm(dim=1)
        along = (left * (right @ v.T)).sum(0, keepdim=True) / lengths
        across = super()._weight_products(left * (lengths / g).nan_to_num(0, 0, 0), right)
        return [Product(self.magnitude, along, along.new_ones(1, 1)), *across]


@dataclass(frozen=True, eq=False)
class Linear(Matrix):
    """nn.Linear, and transformers' Conv1D, which stores Wᵀ."""

    @property
    def width(self) -> int:
        return self.module.nf if is_conv1d(self.module) else self._shape[0]

    @property
    def fan_in(self) -> int:
        return self._shape[0] if is_conv1d(self.module) else self._shape[1]

    def matrix(self) -> Tensor | None:
        """Return W, or None if it is quantized or offloaded."""
        weight = self.module.weight
        if not is_dense(weight) or weight.is_meta:
            return None
        return weight.T if is_conv1d(self.module) else weight

    def expanded(self) -> Tensor | None:
        """Return W, or a copy in floats if it is quantized in a known format."""
        matrix = self.matrix()
        return dequantized(self.module) if matrix is None else matrix

    @property
    def _shape(self) -> tuple[int, ...]:
        weight = self.module.weight
        if is_dense(weight) or is_conv1d(self.module):
            return tuple(weight.shape)
        return self.module.out_features, self.module.in_features

    def _weight_products(self, left: Tensor, right: Tensor) -> list[Product]:
        sides = (right, left) if is_conv1d(self.module) else (left, right)
        return super()._weight_products(*sides)


@dataclass(frozen=True, eq=False)
class Convolution(Matrix):
    """A convolution, whose input a is a patch."""

    channels_first = True

    @property
    def width(self) -> int:
        return self.module.weight.shape[0]

    @property
    def fan_in(self) -> int:
        return self.groups * math.prod(self.module.weight.shape[1:])

    @property
    def groups(self) -> int:
        return self.module.groups

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        """Sum the patches with no copy, by a convolution that swaps stride and dilation."""
        conv = self.module
        mode = "constant" if conv.padding_mode == "zeros" else conv.padding_mode
        padding = conv._reversed_padding_repeated_twice
        if mode != "constant" and type(conv).forward not in _USUAL_FORWARDS:
            padding = [0] * len(padding)  # The inner call's input has been padded.
        padded = nn.functional.pad(x.to(weights), padding, mode).transpose(0, 1)
        convolve = _CONVOLVE[len(conv.kernel_size)]
        sums = convolve(padded, weights.unsqueeze(1), None, conv.dilation, 0, conv.stride, len(x))
        for axis, size in enumerate(conv.kernel_size, 2):
            sums = sums.narrow(axis, 0, size)
        return sums.transpose(0, 1).flatten(1)


class _InnerCall(TorchFunctionMode):
    """Finds the product with the weight inside a subclass's own `forward`.

    That may pad the input first, or transform the output. If it has no such product, as in a
    quantized layer, the module's own input and output stand for it.
    """

    def __init__(self, module: Any, hook: Hook) -> None:
        super().__init__()
        self._module, self._hook, self._shape = module, hook, module.weight.shape
        self._scope, self._found = ExitStack(), False

    def watch(self, stack: ExitStack) -> None:
        module = self._module
        stack.enter_context(self._scope)
        stack.enter_context(module.register_forward_pre_hook(self._begin))
        stack.enter_context(module.register_forward_hook(self._end, prepend=True, with_kwargs=True))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        y = func(*args, **(kwargs or {}))
        if self._found or func not in _OPERATIONS or len(args) < 2 or args[1].shape != self._shape:
            return y
        self._found, moved = True, self._hook(args[0], y)
        return y if moved is None else moved

    def _begin(self, *_: Any) -> None:
        self._found = False
        self._scope.enter_context(self)

    def _end(self, module: nn.Module, args: Any, kwargs: Any, y: Tensor) -> Tensor | None:
        self._scope.close()
        return None if self._found else self._hook([*args, *kwargs.values()][0], y)


def is_conv1d(module: nn.Module) -> bool:
    """True if it is the linear layer that transformers calls Conv1D."""
    return type(module).__name__ == "Conv1D" and hasattr(module, "nf")


def is_dense(weight: Any) -> bool:
    """True if a weight holds plain floats, and so has its layer's shape."""
    return type(weight) in (Tensor, nn.Parameter) and weight.is_floating_point()
