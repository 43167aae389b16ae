"""Chooses the layers to tune."""

import re
from collections.abc import Iterable

from torch import nn

from ...measure.layers.kinds import Layer, find_layers

Choice = Iterable[str | nn.Module] | str | nn.Module | None

# Chosen: the most outputs to probe in all. The queries needed to find δ grow in proportion.
_OUTPUTS = 1280
# Chosen: the fewest layers, however wide. On MiniLM three end 4 points of accuracy above one.
_FEWEST = 3
# Chosen: the same for LoRA adapters, each of which reads only a few features.
_FEWEST_ADAPTERS = 6
# Chosen: a layer wider than this, such as a vocabulary's, is taken only if there is no other.
_WIDEST = 8192
_ADAPTER = re.compile(r"(^|\.)lora_[AB](?=\.|$)")


def pick_layers(model: nn.Module, choice: Choice) -> list[Layer]:
    """The layers that `choice` names or holds, or else the best, in the model's order."""
    layers, refusals = find_layers(model)
    names = (
        _best(list(layers.values())) if choice is None else _named(model, choice, layers, refusals)
    )
    if not names:
        raise ValueError(
            "LayerHARP found no Linear or convolution layer with a trainable, untied weight or "
            "bias. Call requires_grad_() on one, or use HARP, which takes any parameters."
        )
    return [layer for name, layer in layers.items() if name in names]


def _best(layers: list[Layer]) -> set[str]:
    """The head, then the layers that read the most features, the later first.

    One measured error teaches a layer about all its features at once, and a later layer's error
    varies less between rows and is cheaper to probe.
    """
    parts: dict[str, list[Layer]] = {}
    for layer in [each for each in layers if each.width <= _WIDEST] or layers:
        parts.setdefault(_ADAPTER.sub("", layer.name), []).append(layer)  # A and B go together.
    ranked = list(parts.values())[::-1]
    taken = [ranked.pop(0)] if ranked and _is_head(ranked[0], layers) else []
    ranked.sort(key=lambda part: -part[0].fan_in // part[0].groups)
    for place, part in enumerate(ranked):
        outputs = sum(layer.width for each in (*taken, part) for layer in each)
        if place >= (_FEWEST if len(part) == 1 else _FEWEST_ADAPTERS) and outputs > _OUTPUTS:
            break
        taken.append(part)
    return {layer.name for part in taken for layer in part}


def _is_head(last: list[Layer], layers: list[Layer]) -> bool:
    """Whether the last layer narrows, and is not merely the end of the last of many blocks."""
    alike = [layer for layer in layers if family(layer) == family(last[0])]
    return len(last) == len(alike) == 1 and last[0].width < last[0].fan_in


def family(layer: Layer) -> tuple[str, int]:
    """Equal for layers that have the same place in different blocks of a stack."""
    return re.sub(r"(^|\.)\d+\.", r"\1*.", layer.name), layer.width


def _named(
    model: nn.Module, choice: Choice, layers: dict[str, Layer], refusals: dict[str, str]
) -> set[str]:
    modules, names = dict(model.named_modules(remove_duplicate=False)), set()
    by_module = {layer.module: name for name, layer in layers.items()}
    for item in [choice] if isinstance(choice, str | nn.Module) else choice or ():
        module = modules.get(item) if isinstance(item, str) else item
        name = next((name for name, each in modules.items() if each is module), None)
        if module is None or name is None:
            raise ValueError(
                f"layers holds {item!r}, which is not in the model. Pass its modules, or their "
                "names as in model.named_modules()."
            )
        inside = {by_module[each] for each in module.modules() if each in by_module}
        if not inside:
            raise ValueError(f"layers holds {name!r}, which {refusals[name]}. Leave it out.")
        names |= inside
    return names
