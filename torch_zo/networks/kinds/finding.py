"""Lists a model's layers, each under its kind."""

from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...core.perturb import ties
from .attention import projections
from .base import Layer
from .embedding import Embedding
from .linear import CONVOLUTIONS, Convolution, Linear, is_conv1d
from .norms import CHANNEL_NORMS, ChannelNorm, Norm, is_norm


class Found(NamedTuple):
    """A model's layers by name, in its order."""

    tunable: dict[str, Layer]
    fixed: dict[str, Layer]  # the layers that have no parameter to tune
    refusals: dict[str, str]  # for every other module, why it cannot be tuned
    unsupported: list[Tensor]  # trainable parameters that belong to no known kind


def find_layers(model: nn.Module) -> Found:
    """Sort the model's modules into those that can be tuned and those that cannot."""
    modules = dict(model.named_modules())
    holders = Counter(p for module in modules.values() for p in module.parameters(recurse=False))
    params = list(holders)
    holders.update(params[number] for pair in ties.overlapping(params) for number in pair)
    loaded, known = not all(p.is_meta for p in params), set[Tensor]()
    found = Found({}, {}, {}, [])
    for name, module in modules.items():
        found.refusals[name] = f"is of type {type(module).__name__}, which LayerHARP cannot tune"
        if isinstance(modules.get(name.rpartition(".")[0]), nn.MultiheadAttention) and name:
            continue  # Its parent lists it.
        for layer in _layers_in(name, module):
            known.update(layer.params)
            layer = layer.within({p for p in layer.params if p.requires_grad})
            if any(map(nn.parameter.is_lazy, module.parameters(recurse=False))):
                found.refusals[name] = "is lazy; run the model once first"
            elif refusal := _refusal(layer, holders, loaded):
                found.refusals[name], found.fixed[layer.name] = refusal, layer.within(set())
            else:
                found.tunable[layer.name] = layer
    found.unsupported.extend(p for p in params if p.requires_grad and p not in known)
    return found


def _refusal(layer: Layer, holders: Counter[Any], loaded: bool) -> str:
    if not any(p.numel() for p in layer.params):
        return "has no trainable weight or bias of its own"
    if any(p.is_meta for p in layer.params) and (loaded or hasattr(layer.home, "_hf_hook")):
        return "is offloaded, and has no weights to change between its calls"
    if any(holders[p] > 1 for p in layer.params):
        return "is tied to another module, whose share of the gradient it cannot see"
    return ""


def _layers_in(name: str, module: nn.Module) -> list[Layer]:
    """Return the layers that this module is or holds, with their frozen parameters too."""
    if isinstance(module, torch.jit.ScriptModule):  # It takes no hooks.
        return []
    weight, bias = _parameter(module, "weight"), _parameter(module, "bias")
    if type(module).forward is nn.MultiheadAttention.forward:
        assert isinstance(module, nn.MultiheadAttention)
        found = projections(name, module)
        plain = all(isinstance(p, nn.Parameter) for layer in found for p in layer.params)
        return [*found] if plain else []
    if isinstance(module, (nn.Linear, *CONVOLUTIONS)) or is_conv1d(module):
        magnitude, weight = _weight_norm(module) or (None, weight)
        kind = Convolution if isinstance(module, CONVOLUTIONS) else Linear
        return [kind(name, module, weight, bias, magnitude)]
    if type(module).forward is nn.Embedding.forward:
        return [Embedding(name, module, weight, None)]
    if is_norm(module):
        norm = ChannelNorm if isinstance(module, CHANNEL_NORMS) else Norm
        return [norm(name, module, weight, bias)]
    return []


def _parameter(module: nn.Module, name: str) -> Tensor | None:
    """Return the parameter of this name, or its original if it is pruned.

    What is masked may take any update.
    """
    own = dict(module.named_parameters(recurse=False))
    return own.get(f"{name}_orig" if hasattr(module, f"{name}_mask") else name)


def _weight_norm(module: Any) -> tuple[Tensor, Tensor] | None:
    """Return weight normalization's g and v, if g has one entry for each output."""
    g, v = module._parameters.get("weight_g"), module._parameters.get("weight_v")
    if nn.utils.parametrize.is_parametrized(module, "weight"):
        chain = module.parametrizations.weight
        if [type(each).__name__ for each in chain] == ["_WeightNorm"]:
            g, v = chain.original0, chain.original1
    if g is None or v is None or not g.ndim or is_conv1d(module):
        return None
    return (g, v) if g.numel() == len(g) == len(v) else None
