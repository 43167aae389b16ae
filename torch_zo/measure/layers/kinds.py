"""The layers whose weight gradient is a sum of output errors times inputs."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...perturb import ties

_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
_CONVOLVE = {1: torch.conv1d, 2: torch.conv2d, 3: torch.conv3d}


@dataclass(frozen=True, eq=False)
class Layer:
    """y = Wa + b at each position. `weight` and `bias` are None unless they are to be tuned."""

    name: str
    module: Any
    weight: Tensor | None
    bias: Tensor | None

    @property
    def convolves(self) -> bool:
        """Whether channels come before positions, and `a` is a patch."""
        return isinstance(self.module, _CONVOLUTIONS)

    @property
    def transposed(self) -> bool:
        """Whether the weight is stored as Wᵀ, as in transformers' Conv1D."""
        return _is_conv1d(self.module)

    @property
    def groups(self) -> int:
        """The diagonal blocks of W."""
        return self.module.groups if self.convolves else 1

    @property
    def width(self) -> int:
        """The length of y."""
        if self._is_packed:
            return self.module.out_features
        return self.module.weight.shape[self.transposed]

    @property
    def fan_in(self) -> int:
        """The length of a."""
        if self._is_packed:
            return self.module.in_features
        return self.groups * math.prod(self.module.weight.shape) // self.width

    @property
    def features(self) -> int:
        """The inputs of the tuned parameters: a, then a constant for the bias."""
        return (self.fan_in if self.weight is not None else 0) + (self.bias is not None)

    @property
    def params(self) -> list[Tensor]:
        """Those to be tuned."""
        return [p for p in (self.weight, self.bias) if p is not None]

    @property
    def _is_packed(self) -> bool:
        """Whether the weight is quantized, and so need not have the layer's shape."""
        weight = self.module.weight
        return isinstance(self.module, nn.Linear) and type(weight) not in (Tensor, nn.Parameter)

    def patch_sums(self, x: Tensor, weights: Tensor) -> Tensor:
        """For each row of a convolution's input, its patches summed with these weights.

        That is itself a convolution, with stride and dilation exchanged, so no patch is copied.
        """
        conv = self.module
        mode = "constant" if conv.padding_mode == "zeros" else conv.padding_mode
        padded = nn.functional.pad(x, conv._reversed_padding_repeated_twice, mode).transpose(0, 1)
        convolve = _CONVOLVE[len(conv.kernel_size)]
        sums = convolve(padded, weights.unsqueeze(1), None, conv.dilation, 0, conv.stride, len(x))
        for axis, size in enumerate(conv.kernel_size, 2):
            sums = sums.narrow(axis, 0, size)
        return sums.transpose(0, 1).flatten(1)


def find_layers(model: nn.Module) -> tuple[dict[str, Layer], dict[str, str]]:
    """The layers that can be tuned, and for every other module why it cannot, by name."""
    modules = dict(model.named_modules())
    holders = Counter(p for module in modules.values() for p in module.parameters(recurse=False))
    params = list(holders)
    holders.update(params[number] for pair in ties.overlapping(params) for number in pair)
    loaded, layers, refusals = not all(p.is_meta for p in params), {}, {}
    for name, module in modules.items():
        own = {k: p for k, p in module.named_parameters(recurse=False) if p.requires_grad}
        parent = modules.get(name.rpartition(".")[0])
        if not (isinstance(module, (nn.Linear, *_CONVOLUTIONS)) or _is_conv1d(module)):
            refusals[name] = f"is of type {type(module).__name__}, not a Linear or convolution"
        elif isinstance(parent, nn.MultiheadAttention):
            refusals[name] = "is never called: nn.MultiheadAttention uses its weight directly"
        elif any(map(nn.parameter.is_lazy, own.values())):
            refusals[name] = "is lazy; run the model once first"
        elif not any(key in own and own[key].numel() for key in ("weight", "bias")):
            refusals[name] = "has no trainable weight or bias of its own"
        elif any(p.is_meta for p in own.values()) and (loaded or hasattr(module, "_hf_hook")):
            refusals[name] = "is offloaded, and has no weights to change between its calls"
        elif any(holders[p] > 1 for p in own.values()):
            refusals[name] = "is tied to another module, whose share of the gradient it cannot see"
        else:
            layers[name] = Layer(name, module, own.get("weight"), own.get("bias"))
    return layers, refusals


def _is_conv1d(module: nn.Module) -> bool:
    return type(module).__name__ == "Conv1D" and hasattr(module, "nf")
