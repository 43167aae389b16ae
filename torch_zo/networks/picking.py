"""Chooses the layers to tune."""

import re
from collections.abc import Collection, Iterable, Sequence

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .. import checks
from .kinds import Found, Layer, Norm

Choice = Iterable[str | nn.Module] | str | nn.Module | None

# Chosen: the most outputs to probe in all. The queries needed to find δ grow in proportion.
_OUTPUTS = 1280
# Chosen: the fewest layers, however wide. The head alone can only reweigh fixed features.
_FEWEST = 3
# Chosen: the same for LoRA adapters, each of which reads only a few features.
_FEWEST_ADAPTERS = 6
# Chosen: a layer wider than this, such as a vocabulary's, is taken only if there is no other.
WIDEST = 8192
_ADAPTER = re.compile(r"(^|\.)lora_[AB](?=\.|$)")


def pick_layers(model: nn.Module, found: Found, choice: Choice) -> list[Layer]:
    """Return the layers that `choice` names or holds, or else the best, in the model's order."""
    if choice is None:
        picked = _best(list(found.tunable.values()))
    else:
        items = [choice] if isinstance(choice, str | nn.Module) else choice
        picked = {name for item in items for name in _held(model, item, found)}
    if not picked:
        raise ValueError(
            "LayerHARP found no Linear, convolution, embedding or norm with a trainable, untied "
            "weight or bias. Call requires_grad_() on one, or use HARP, which takes any parameters."
        )
    return [layer for name, layer in found.tunable.items() if name in picked]


def as_saved(
    found: Found, ours: Collection[str], theirs: Sequence[str], count: int, any_layer: bool
) -> list[Tensor] | None:
    """Return the `count` parameters of a checkpoint's layers, if it may stand for our own choice.

    It may if that choice was left open. Checkpoints of formats 1 and 2 may also hold only the own
    weights and biases of the primary layers among those that were chosen.
    """
    plain = _plain(found.tunable)
    if any_layer or plain.keys() & ours == plain.keys() & theirs:
        for layers in (found.tunable, plain):
            params = parameters([layers[name] for name in theirs if name in layers])
            if len(params) == count and layers.keys() >= set(theirs):
                return params
    return None


def parameters(layers: Iterable[Layer]) -> list[Tensor]:
    """List the layers' parameters in order, and each once."""
    return list(dict.fromkeys(p for layer in layers for p in layer.params))


def report_unsupported(model: nn.Module, found: Found) -> None:
    """Warn if most of what is trainable is of no kind that can be tuned."""
    named, unsupported = dict(model.named_parameters()), set(found.unsupported)
    sizes = {name: p.numel() for name, p in named.items() if p.requires_grad and not is_lazy(p)}
    left = {name: size for name, size in sizes.items() if named[name] in unsupported}
    if 2 * sum(left.values()) > sum(sizes.values()):
        checks.warn(
            f"LayerHARP leaves {sum(left.values()) / sum(sizes.values()):.0%} of the trainable "
            f"parameters alone, such as {max(left, key=left.__getitem__)!r}, because it cannot "
            "tune their kind of layer; see opt.left_alone. Freeze them, or use HARP, which takes "
            "any parameters."
        )


def _plain(layers: dict[str, Layer]) -> dict[str, Layer]:
    def direct(layer: Layer) -> Layer:
        own = layer.module._parameters
        return layer.within({own.get("weight"), own.get("bias")} - {None})

    primary = {name: direct(layer) for name, layer in layers.items() if layer.primary}
    return {name: layer for name, layer in primary.items() if layer.params}


def _best(layers: list[Layer]) -> set[str]:
    """Rank the layers: the head, then by input features with later ones first, then others.

    One measured error teaches a layer about all its features at once, and a later layer's error
    varies less between rows and is cheaper to probe.
    """
    parts: dict[str, list[Layer]] = {}
    narrow = [each for each in layers if each.width <= WIDEST and each.primary]
    others = [
        each for each in layers if max(each.width, each.fan_in) <= WIDEST and not each.primary
    ]
    if len(narrow) >= _FEWEST:  # Beside that many, norms add more noise than they learn.
        others = [each for each in others if not isinstance(each, Norm)]
    for layer in narrow or [each for each in layers if each.primary]:
        parts.setdefault(_ADAPTER.sub("", layer.name), []).append(layer)  # A and B go together.
    ranked = list(parts.values())[::-1]
    taken = [ranked.pop(0)] if ranked and _is_head(ranked[0], layers) else []
    ranked.sort(key=lambda part: -part[0].fan_in // part[0].groups)
    ranked += [[each] for each in reversed(others or ([] if parts else layers))]
    for place, part in enumerate(ranked):
        outputs = sum(layer.width for each in (*taken, part) for layer in each)
        if place >= (_FEWEST if len(part) == 1 else _FEWEST_ADAPTERS) and outputs > _OUTPUTS:
            break
        taken.append(part)
    return {layer.name for part in taken for layer in part}


def _is_head(last: list[Layer], layers: list[Layer]) -> bool:
    """True if the last layer narrows, and is not merely the end of the last of many blocks."""
    alike = [layer for layer in layers if family(layer) == family(last[0])]
    return len(last) == len(alike) == 1 and last[0].width < last[0].fan_in


def family(layer: Layer) -> tuple[str, int]:
    """Return a key that is equal for layers at the same place in different blocks."""
    return re.sub(r"(^|\.)\d+\.", r"\1*.", layer.name), layer.width


def _held(model: nn.Module, item: str | nn.Module, found: Found) -> dict[str, Layer]:
    """Return the layer that a name or a module stands for, or those in it."""
    if isinstance(item, str) and item in found.tunable and not found.tunable[item].primary:
        return {item: found.tunable[item]}  # A projection of nn.MultiheadAttention is no module.
    modules = dict(model.named_modules(remove_duplicate=False))
    module = modules.get(item) if isinstance(item, str) else item
    name = next((name for name, each in modules.items() if each is module), None)
    if module is None or name is None:
        raise ValueError(
            f"layers holds {item!r}, which is not in the model. Pass its modules, or their "
            "names as in model.named_modules()."
        )
    inside = set(module.modules())
    held = {n: each for n, each in found.tunable.items() if inside & {each.home, each.module}}
    if not held:
        raise ValueError(f"layers holds {name!r}, which {found.refusals[name]}. Leave it out.")
    return held
