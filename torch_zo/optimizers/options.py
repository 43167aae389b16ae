"""The keywords that all optimizers share, and the checks on parameter groups."""

from collections.abc import Iterable
from typing import Any, TypedDict

import torch
from torch import Tensor

from .. import checks
from ..directions import Directions, registry
from ..perturb.dense import Projection

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Gain = float | Tensor | None


class Common(TypedDict, total=False):
    """See docs/reference.md."""

    samples: int | None
    directions: Directions | str | None
    seed: int | None
    bounds: tuple[Any, Any] | None
    project: Projection | None
    probe_inside: bool
    restore: str
    common_random: bool
    maximize: bool
    lr_decay: float
    lr_offset: float
    eps_decay: float
    blocking: float | None
    averaging: bool
    burn_in: int | None
    process_group: Any
    parallel: str


def plain_options(method: str, given: Common) -> dict[str, Any]:
    """The shared keywords that belong to no group, checked, as values a checkpoint can hold."""
    unknown = sorted(given.keys() - Common.__annotations__.keys())
    if unknown:
        raise TypeError(f"{method} takes no keyword {unknown[0]!r}; see help(torch_zo.{method}).")
    if given.get("project") is not None and not callable(given["project"]):
        raise ValueError("project must be a function from a flat tensor to its projection.")
    return {
        "samples": checks.optional_integer("samples", given.get("samples")),
        "directions": registry.describe(given.get("directions")),
        "probe_inside": checks.flag("probe_inside", given.get("probe_inside", False)),
        "restore": checks.choice("restore", given.get("restore", "exact"), ("exact", "replay")),
        "common_random": checks.flag("common_random", given.get("common_random", True)),
        "lr_decay": checks.number("lr_decay", given.get("lr_decay", 0.0)),
        "lr_offset": checks.number("lr_offset", given.get("lr_offset", 0.0)),
        "eps_decay": checks.number("eps_decay", given.get("eps_decay", 0.0)),
        "blocking": checks.optional_number("blocking", given.get("blocking")),
        "averaging": checks.flag("averaging", given.get("averaging", False)),
        "burn_in": checks.optional_integer("burn_in", given.get("burn_in"), 0),
        "parallel": checks.choice(
            "parallel", given.get("parallel", "data"), ("data", "directions")
        ),
    }


def settle_group(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Check a group whose defaults are filled in, and turn a gain of None into a multiplier."""
    for p in group["params"]:
        _check_parameter(p)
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
    group["bounds"] = _checked_bounds(group["bounds"], group["params"])
    if "momentum" in group:
        group["momentum"] = checks.number("momentum", group["momentum"], 0.0, 1.0)
    if "weight_decay" in group:
        group["weight_decay"] = checks.number("weight_decay", group["weight_decay"])
    if "betas" in group:
        if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
            raise ValueError(f"betas must be a pair, such as (0.9, 0.99); got {group['betas']!r}.")
        group["betas"] = tuple(checks.number("betas", b, 0.0, 1.0) for b in group["betas"])


def _check_parameter(p: Tensor) -> None:
    if p.layout != torch.strided:
        raise ValueError("A parameter is sparse, and probes touch every entry. Use .to_dense().")
    if p.is_complex():
        raise ValueError(
            "A parameter is complex. Optimize a real tensor, and call torch.view_as_complex on it "
            "inside the closure."
        )
    if p.dtype not in (torch.float64, torch.float32, torch.float16, torch.bfloat16):
        raise ValueError(
            f"A parameter has dtype {p.dtype}, which cannot take small steps. Leave it out, or "
            "optimize a floating-point copy and round it inside the closure."
        )


def _checked_bounds(bounds: Any, params: list[Tensor]) -> tuple[Any, ...] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), or None; got {bounds!r}.")
    try:
        low, high = (
            torch.as_tensor(side if limit is None else limit, dtype=torch.float64, device="cpu")
            for limit, side in zip(bounds, (-torch.inf, torch.inf))
        )
        for p in params:
            low.expand(p.shape), high.expand(p.shape)
        ordered = bool((low <= high).all())
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be numbers, or tensors that broadcast to each parameter of their group. "
            "Give parameters of other shapes a group of their own."
        ) from error
    if not ordered:
        raise ValueError("bounds must have low <= high everywhere, and no NaN.")
    return tuple(limit.detach().clone() if limit.ndim else limit.item() for limit in (low, high))
