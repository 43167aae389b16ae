"""Small runs that between them take the papers' recursions down all their branches."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

METHODS = (
    *("ZOSGD", "ZOAdaMM", "AKW", "KWNewton", "SPSA2"),
    *("SteinNewton", "HARP", "GeneralizedNewton", "CubicNewton"),
)
_NEWTON = ("SPSA2", "SteinNewton", "HARP", "GeneralizedNewton")
_STRUCTURES = ("diagonal", "lowrank", "full")
_GAINS = {"lr": 1e-3, "eps": 1e-2}


def _valley(x: Tensor, step: int) -> Tensor:
    weights = torch.logspace(0, 3, len(x), dtype=x.dtype)
    return (weights * (x + 0.4 * x.roll(1) - 0.3).square()).mean() + (x - 0.2).pow(4).mean()


def _batch(x: Tensor, step: int) -> Tensor:
    draw = torch.Generator().manual_seed(step)
    rows = torch.randn(2, len(x), dtype=x.dtype, generator=draw) / len(x) ** 0.5
    return (rows @ (x + 3) + 0.3 * torch.randn(2, generator=draw)).square().mean()


def _flaky(x: Tensor, step: int) -> Tensor:
    return _valley(x, step) * (math.nan if step % 7 in (0, 4) else 1.0)


LOSSES: dict[str, Callable[[Tensor, int], Tensor]] = {
    "valley": _valley,
    "batches": _batch,
    "flaky": _flaky,
    "noisy": lambda x, step: _valley(x, step) + 0.3 * torch.randn(()),
    "flat": lambda x, step: x.new_ones(()),
}


class Setup(NamedTuple):
    """An optimizer on `size` elements in two tensors. `second` makes the latter a group."""

    method: str
    options: dict[str, Any]
    loss: str = "valley"
    size: int = 6
    steps: int = 40
    dtype: torch.dtype = torch.float64
    second: dict[str, Any] | None = None


def _to_ball(flat: Tensor) -> Tensor:
    return flat / flat.norm().clamp(min=1)


def _shared_keywords() -> Iterator[Setup]:
    extras: list[dict[str, Any]] = [
        {"bounds": (0.6, 1.6)},
        {"bounds": (0.6, 1.6), "probe_inside": True},
        {"project": _to_ball},
        {"blocking": 0.0, "samples": 2},
        {"averaging": True, "burn_in": 5},
        {"lr_decay": 0.6, "lr_offset": 3, "eps_decay": 0.1},
        {"maximize": True, "bounds": (-2, 2)},
    ]
    for method in METHODS:
        yield from (Setup(method, extra) for extra in extras)
        yield from (Setup(method, {}, dtype=t) for t in (torch.float32, torch.bfloat16))
        yield from (Setup(method, {}, second={key: 2e-3}) for key in _GAINS)
        yield from (Setup(method, {}, loss) for loss in LOSSES)


def _first_order() -> Iterator[Setup]:
    names = ("gaussian", "sphere", "uniform", "asymmetric_bernoulli", "coordinate")
    extras: list[dict[str, Any]] = [{"momentum": 0.5, "weight_decay": 0.1}, {"order": 2}]
    extras += [{"difference": "single"}, {"restore": "replay"}]
    for extra in [*extras, *({"directions": name} for name in names)]:
        yield Setup("ZOSGD", extra)
        yield Setup("ZOSGD", extra, size=70_000, steps=12, dtype=torch.float32)
    yield Setup("ZOSGD", {}, size=70_000, steps=12, dtype=torch.bfloat16)
    for dtype in (torch.float32, torch.bfloat16):
        yield Setup("ZOSGD", {"momentum": 0.5}, size=70_000, steps=6, dtype=dtype)
        yield Setup("ZOAdaMM", {"directions": "rademacher"}, "valley", 70_000, 6, dtype)
    for method, inference in itertools.product(("AKW", "KWNewton"), ("plugin", "random_scaling")):
        options: dict[str, Any] = {"lr": 0.3, "inference": inference}
        yield Setup(method, options, "batches", 3, 1800)
        yield Setup(method, options | {"burn_in": 9, "eigenvalue_floor": 0.1}, "batches")
        yield Setup(method, options | {"projections": [[1.0] * 130]}, "batches", 130, 12)


def _second_order() -> Iterator[Setup]:
    extras: list[dict[str, Any]] = [{"positive": "shift"}, {"damping": 2.0, "refresh": 3}]
    extras += [{"warm_start": 5}, {"hessian_weight": (0.5, 3, 0.7)}]
    for method, hessian, recursion in itertools.product(
        _NEWTON, _STRUCTURES, ("adaptive", "paper")
    ):
        options = {"hessian": hessian, "rank": 2, "recursion": recursion}
        yield from (Setup(method, options | extra, steps=16) for extra in [{}, *extras])
    yield from (Setup(method, {}, size=70, steps=20) for method in _NEWTON)
    for method, form in itertools.product(_NEWTON[1:3], ("single", "forward", "mirrored")):
        yield Setup(method, {"hessian_form": form, "difference": "forward"})
    yield from (Setup(method, {}, size=17_000, steps=12) for method in _NEWTON[1:3])
    yield Setup("HARP", {"hessian_form": "mixed", "eps_ratio": 2.0})
    yield Setup("HARP", {"directions": "rademacher", "update": "preconditioned"})
    yield Setup("HARP", {"directions": "sphere", "update": "gradient"})
    yield Setup("SteinNewton", {"directions": "uniform"})
    yield Setup("GeneralizedNewton", {"order": (1, 3)})
    yield Setup("CubicNewton", {"alpha": 9.0, "recursion": "paper"})
    yield Setup("CubicNewton", {"hessian_samples": 3, "keep_random_iterate": True})
    yield Setup("CubicNewton", {"hessian_samples": 9, "samples": 2})


def setups() -> list[Setup]:
    """Return every set-up, each with `lr` and `eps` given."""
    every = (*_shared_keywords(), *_first_order(), *_second_order())
    return [setup._replace(options=_GAINS | setup.options) for setup in every]
