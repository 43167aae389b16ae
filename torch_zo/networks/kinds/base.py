"""What LayerHARP needs to know of a kind of layer."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..products import Product

# Gets a call's input and output. If it returns a tensor, that replaces the output.
Hook = Callable[[Tensor, Tensor], Tensor | None]


@dataclass(frozen=True, eq=False)
class Layer(ABC):
    """A layer y = Wa + b at each position, whose gradient is a sum of output errors times inputs.

    `weight` and `bias` are None unless they are to be tuned. A kind must give `width` and `fan_in`.
    The other defaults suit a dense W that acts on the last axis of the module's first argument.
    """

    name: str
    module: Any
    weight: Tensor | None
    bias: Tensor | None

    channels_first: ClassVar[bool] = False
    # A default choice of layers begins with the primary kinds.
    primary: ClassVar[bool] = False

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of y."""

    @property
    @abstractmethod
    def fan_in(self) -> int:
        """The length of a."""

    @property
    def groups(self) -> int:
        """The diagonal blocks of W."""
        return 1

    @property
    def features(self) -> int:
        """The inputs of the tuned parameters: a, then a constant for the bias."""
        return (self.fan_in if self.weight is not None else 0) + (self.bias is not None)

    @property
    def params(self) -> list[Tensor]:
        """The parameters that are to be tuned."""
        return [p for p in (self.weight, self.bias) if p is not None]

    @property
    def home(self) -> nn.Module:
        """The module of the model that this layer is, or is a part of."""
        return self.module

    def within(self, params: set[Tensor]) -> Self:
        """Return the layer with only those of its parameters to be tuned."""
        weight, bias = (p if p in params else None for p in (self.weight, self.bias))
        return replace(self, weight=weight, bias=bias)

    def expose(self, stack: ExitStack) -> None:  # noqa: B027
        """Make the model call `module` until `stack` closes, if it would not by itself."""

    def watch(self, stack: ExitStack, hook: Hook) -> None:
        """Pass each call to `hook` until `stack` closes."""

        def called(module: nn.Module, args: Any, kwargs: Any, y: Tensor) -> Tensor | None:
            return hook([*args, *kwargs.values()][0], y)

        register = self.module.register_forward_hook
        stack.enter_context(register(called, prepend=True, with_kwargs=True))

    def read(self, x: Tensor) -> Tensor:
        """Return a call's input, in the form that `inputs` and `sums` take."""
        return x

    def inputs(self, x: Tensor) -> Tensor:
        """Return the inputs a, from a matrix with one position in each row."""
        return x

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return Σ weight · a over the positions of each row of a batch."""
        return (weights.unsqueeze(1) @ x.to(weights)).squeeze(1)

    def columns(self, inputs: Tensor, constant: Tensor) -> Tensor:
        """Return the features, from a and the bias's constant."""
        parts = (inputs, self.weight), (constant, self.bias)
        return torch.cat([part for part, p in parts if p is not None], 1)

    def moves(self, features: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Return the change of each item's y if leftᵀ · right is added to [W, b]."""
        return torch.linalg.multi_dot([features, right.T, left])

    def products(self, left: Tensor, right: Tensor, rates: Mapping[Tensor, float]) -> list[Product]:
        """Return the update that takes rate · leftᵀ · right from [W, b], at each one's rate."""
        found = []
        if self.weight is not None:
            found += self._weight_products(-rates[self.weight] * left, right[:, : self.fan_in])
        if self.bias is not None:
            found.append(Product(self.bias, -rates[self.bias] * left, right[:, -1:]))
        return found

    def _weight_products(self, left: Tensor, right: Tensor) -> list[Product]:
        """Return the update that adds leftᵀ · right to W."""
        assert self.weight is not None
        return [Product(self.weight, left, right, self.groups)]


def stand_in(module: nn.Module, **params: Tensor | None) -> Any:
    """Return a shallow copy of a module, with other parameters and buffers of its own."""
    other = copy.copy(module)
    other._parameters = {**module._parameters, **params}  # type: ignore[dict-item]
    other._buffers = {k: None if b is None else b.clone() for k, b in module._buffers.items()}
    other._modules = dict(module._modules)
    return other
