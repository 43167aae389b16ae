"""The modules of a model, sorted by what a step does with them."""

from collections.abc import Sequence

import torch
from torch import nn

from .hooks import is_dora
from .kinds import Layer

# Chosen: the share of the model's bytes that the outputs of skipped modules may take, the same for
# the layers' inputs in a guided step, and the least of either.
_SHORTCUT_SHARE, _INPUTS_SHARE, _LEAST_BYTES = 0.06, 0.07, 1 << 22


class Network:
    """The probed layers, and the modules around and beside them."""

    def __init__(self, model: nn.Module, layers: Sequence[Layer]) -> None:
        self.model, self.layers, probed = model, layers, {layer.home for layer in layers}
        modules = [m for m in model.modules() if _takes_hooks(m)]
        self.around = [m for m in modules if m not in probed and probed & set(m.modules())]
        beside = (child for module in self.around for child in module.children())
        self.beside = [m for m in dict.fromkeys(beside) if not probed & set(m.modules())]
        for module in self.beside:  # A container is never called, but its members are.
            if isinstance(module, nn.ModuleList | nn.ModuleDict):
                self.beside += [child for child in module.children() if child not in self.beside]
        self.beside = [m for m in self.beside if _takes_hooks(m) and m.state_dict()]
        self.embeddings = [
            m for m in modules if isinstance(m, nn.Embedding) and m.padding_idx is not None
        ]
        self.norms = [m for m in model.modules() if getattr(m, "running_mean", None) is not None]
        self.doras = [m for m in modules if is_dora(m)]
        self._wrappers = {
            m._modules["base_layer"]: m for m in modules if "base_layer" in m._modules
        }
        self._bytes = sum(p.nbytes for p in model.parameters())
        self.capacity = max(int(_SHORTCUT_SHARE * self._bytes), _LEAST_BYTES)

    def adapted(self, layer: Layer) -> nn.Module:
        """Return the module whose output is the layer's, plus that of its peft adapters."""
        return self._wrappers.get(layer.module, layer.module)

    def whole(self, layer: Layer) -> nn.Module:
        """Return the same for a layer that may itself be a part of an adapter."""
        wrappers = (each for each in self._wrappers.values() if layer.module in each.modules())
        return next(wrappers, layer.module)

    def positions(self, features: int) -> int:
        """Return the most positions that a guided step may keep, at `features` numbers each."""
        return max(int(max(_INPUTS_SHARE * self._bytes, _LEAST_BYTES)) // (2 * features or 1), 1)


def _takes_hooks(module: nn.Module) -> bool:
    return not isinstance(module, torch.jit.ScriptModule)
