"""DoRA in peft calls its two adapters on an identity matrix too, which no probe must see.

That call only gives the norm of the adapted weight, which DoRA's gradient takes as a constant (Liu
et al., "DoRA: Weight-Decomposed Low-Rank Adaptation").
"""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .patching import replace_method


def is_dora(module: nn.Module) -> bool:
    """Whether it is peft's module for the magnitudes of a linear layer."""
    return type(module).__name__ == "DoraLinearLayer"


def hide_norms(stack: ExitStack, modules: Iterable[nn.Module]) -> None:
    """Until `stack` closes, these multiply their adapters' matrices without calling them."""
    for module in modules:
        replace_method(stack, module, "get_lora_weight", _product)


def _product(lora_A: Any, lora_B: Any, **_: Any) -> Tensor:
    with torch._C.DisableTorchFunction():
        return lora_B.weight @ lora_A.weight
