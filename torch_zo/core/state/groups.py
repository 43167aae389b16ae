"""Parameter groups: their keys, and the checks on them."""

from collections.abc import Iterable
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

from ... import checks
from ..perturb.space import Bounds
from . import bounds
from .options import Common

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Gain = float | Tensor | None
# A scheduler's products and sums may be off by this share of its first lr, even in float32.
_ROUNDING = 1e-6


class Group(TypedDict):
    """A settled group. It stays a dict, since schedulers write to it between steps.

    Where `auto_lr` or `auto_eps` is set, `lr` or `eps` multiplies the calibrated value.
    """

    params: list[Tensor]
    lr: float
    eps: float
    auto_lr: bool
    auto_eps: bool
    bounds: Bounds
    maximize: bool
    momentum: NotRequired[float]
    weight_decay: NotRequired[float]
    betas: NotRequired[tuple[float, float]]
    param_names: NotRequired[list[str]]


def listed(groups: list[Group]) -> list[Tensor]:
    """List every parameter once."""
    return list(dict.fromkeys(p for group in groups for p in group["params"]))


def settle_group(group: Any, defaults: dict[str, Any]) -> None:
    """Check a group whose defaults are filled in, and turn a gain of None into a multiplier."""
    for key in group.keys() - defaults.keys():
        if key in Common.__annotations__ or key in ("hessian", "rank"):
            raise ValueError(f"{key} applies to all groups; pass it to the constructor.")
        if key in ("momentum", "weight_decay", "betas") and group[key]:
            raise ValueError(f"This method has no {key}. Drop it, or use a method that has it.")
    for key in ("lr", "eps"):
        if group[key] is None:
            group[key], group["auto_" + key] = 1.0, True
        value = checks.number(key, group[key], above=key == "eps")
        group[key] = group[key] if isinstance(group[key], Tensor) else value
        group.setdefault("auto_" + key, False)
    group["maximize"] = checks.flag("maximize", group["maximize"])
    group["bounds"] = bounds.checked(group["bounds"], group["params"])
    if "momentum" in group:
        group["momentum"] = checks.number("momentum", group["momentum"], 0.0, 1.0)
    if "weight_decay" in group:
        group["weight_decay"] = checks.number("weight_decay", group["weight_decay"])
    if "betas" in group:
        if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
            raise ValueError(f"betas must be a pair, such as (0.9, 0.99); got {group['betas']!r}.")
        group["betas"] = tuple(checks.number("betas", b, 0.0, 1.0) for b in group["betas"])


def settle_sign(group: Any) -> None:
    """Set an lr that is below zero by rounding to zero, as at a schedule's end.

    Refuse anything lower.
    """
    if not (group["lr"] >= -_ROUNDING * group.get("initial_lr", _ROUNDING) and group["eps"] > 0):
        raise ValueError("A group's lr became negative or its eps not positive; reset it.")
    group["lr"] -= group["lr"]


def check_loaded(params: Iterable[Tensor]) -> None:
    """Refuse trainable parameters that have no values."""
    if any(p.is_meta for p in params):
        raise ValueError(
            "A trainable parameter is on the meta device, as offloaded layers are, so it has no "
            "values to probe. Freeze it with requires_grad_(False), or load it onto a real device "
            "before you construct the optimizer."
        )


def check_trainable(p: Tensor) -> None:
    """Refuse a parameter that cannot be probed. Frozen ones may be of any kind."""
    if p.layout != torch.strided:
        raise ValueError("A parameter is sparse, and probes touch every entry. Use .to_dense().")
    if p.is_complex():
        raise ValueError(
            "A parameter is complex. Optimize a real tensor, and call torch.view_as_complex on it "
            "inside the closure."
        )
    if coarse := _stored_as(p) - {torch.float64, torch.float32, torch.float16, torch.bfloat16}:
        raise ValueError(
            f"A trainable parameter is stored as {' and '.join(sorted(map(str, coarse)))}, which "
            "cannot take small steps. Freeze it with requires_grad_(False) and tune adapters or "
            "the other parameters, or optimize a floating-point copy and round it inside the "
            "closure."
        )


def _stored_as(p: Any) -> set[torch.dtype]:
    """Return the dtypes that hold the values.

    A quantized subclass shows a float, and wraps tensors of others.
    """
    if not hasattr(p, "__tensor_flatten__"):
        return {p.dtype}
    parts = (getattr(p, name) for name in p.__tensor_flatten__()[0])
    return {dtype for part in parts if isinstance(part, Tensor) for dtype in _stored_as(part)}
