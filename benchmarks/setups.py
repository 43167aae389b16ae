"""Small runs that between them take every optimizer, engine and tuning rule down its branches."""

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
    "noisy waves": lambda x, step: (3 * x).cos().mean() + 0.05 * torch.randn(()),
    "noisy bowl": lambda x, step: x[1:].square().mean() + 0.1 * torch.randn(()),
    "kinks": lambda x, step: (x - 0.9).abs().mean(),
    "stairs": lambda x, step: ((4 * x).round() / 4).square().mean() + 1,
    "ripples": lambda x, step: x.square().mean() + 0.01 * (900 * x).sin().mean(),
    "slope": lambda x, step: x.mean(),
    "shifting": lambda x, step: (x - 0.2).square().mean() * 1e-3 + 50 * math.sin(step * step),
    "banana": lambda x, step: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).mean(),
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

    @property
    def tuned(self) -> bool:
        """Whether every gain is given, in which case no release may change the result."""
        groups = self.options, {**self.options, **(self.second or {})}
        return all(group.get(key) is not None for group in groups for key in _GAINS)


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
    for method, gains in itertools.product(METHODS, ({}, _GAINS)):
        yield from (Setup(method, gains | extra) for extra in extras)
        yield from (Setup(method, gains, dtype=t) for t in (torch.float32, torch.bfloat16))
        yield from (Setup(method, gains, second={key: 2e-3}) for key in _GAINS)
        yield from (Setup(method, gains, loss) for loss in ("flaky", "flat"))
    for method in METHODS:
        yield from (Setup(method, {key: value}) for key, value in _GAINS.items())
        yield from (Setup(method, {}, loss, steps=150) for loss in LOSSES)


def _first_order() -> Iterator[Setup]:
    names = ("gaussian", "sphere", "uniform", "asymmetric_bernoulli", "coordinate")
    extras: list[dict[str, Any]] = [{"momentum": 0.5, "weight_decay": 0.1}, {"order": 2}]
    extras += [{"difference": "single"}, {"restore": "replay"}]
    extras += [{"directions": name} for name in names]
    for extra, gains in itertools.product(extras, ({}, _GAINS)):
        yield Setup("ZOSGD", gains | extra)
        yield Setup("ZOSGD", gains | extra, size=70_000, steps=12, dtype=torch.float32)
    yield Setup("ZOSGD", _GAINS, size=70_000, steps=12, dtype=torch.bfloat16)
    for dtype in (torch.float32, torch.bfloat16):
        yield Setup("ZOSGD", _GAINS | {"momentum": 0.5}, size=70_000, steps=6, dtype=dtype)
        yield Setup("ZOAdaMM", _GAINS | {"directions": "rademacher"}, "valley", 70_000, 6, dtype)
    yield Setup("ZOSGD", {"weight_decay": 0.1}, second={"maximize": True})
    yield Setup("ZOAdaMM", {"betas": (0.5, 0.9), "difference": "forward"})
    yield from (Setup("ZOSGD", {}, loss, steps=3000) for loss in ("batches", "shifting"))
    for method, gains in itertools.product(("AKW", "KWNewton"), ({}, {"lr": 0.3, "eps": 0.01})):
        for inference in ("plugin", "random_scaling"):
            options = gains | {"inference": inference}
            yield Setup(method, options, "batches", 3, 1800)
            yield Setup(method, options | {"burn_in": 9, "eigenvalue_floor": 0.1}, "batches")
            yield Setup(method, options | {"projections": [[1.0] * 130]}, "batches", 130, 12)
    yield Setup("KWNewton", {"eigenvalue_floor": 0.1, "eigenvalue_ceiling": 2.0}, "batches")
    yield Setup("AKW", {}, "batches", 5000, 6)


def _second_order() -> Iterator[Setup]:
    extras: list[dict[str, Any]] = [{"positive": "shift"}, {"damping": 2.0, "refresh": 3}]
    extras += [{"warm_start": 5}, {"hessian_weight": (0.5, 3, 0.7)}]
    for method, hessian, gains in itertools.product(_NEWTON, _STRUCTURES, ({}, _GAINS)):
        for recursion in ("adaptive", "paper"):
            options = gains | {"hessian": hessian, "rank": 2, "recursion": recursion}
            yield from (Setup(method, options | extra, steps=16) for extra in [{}, *extras])
    for gains in ({}, _GAINS):
        yield from (Setup(method, gains, size=70, steps=20) for method in _NEWTON)
        for method, form in itertools.product(_NEWTON[1:3], ("single", "forward", "mirrored")):
            yield Setup(method, gains | {"hessian_form": form, "difference": "forward"})
        yield Setup("HARP", gains | {"hessian_form": "mixed", "eps_ratio": 2.0})
        yield Setup("HARP", gains | {"directions": "rademacher", "update": "preconditioned"})
        yield Setup("HARP", gains | {"directions": "sphere", "update": "gradient"})
        yield Setup("SteinNewton", gains | {"directions": "uniform"})
        yield Setup("GeneralizedNewton", gains | {"order": (1, 3)})
        yield Setup("CubicNewton", gains | {"alpha": 9.0, "recursion": "paper"})
        yield Setup("CubicNewton", gains | {"hessian_samples": 3, "keep_random_iterate": True})
        yield Setup("CubicNewton", gains | {"hessian_samples": 9, "samples": 2})


def _sweeps_and_pools() -> Iterator[Setup]:
    for loss, hessian in itertools.product(LOSSES, _STRUCTURES):
        yield Setup("HARP", {"hessian": hessian, "rank": 3}, loss, 20, 60)
        yield Setup("HARP", {"hessian": hessian, "samples": 4}, loss, 12, 90, torch.float32)
    for loss in LOSSES:
        yield Setup("HARP", {}, loss, 140, 100)
        yield Setup("HARP", {}, loss, 17_000, 30, torch.float32)
    yield Setup("HARP", {"bounds": (0.6, 1.6)}, "batches", 20)
    diagonals: list[dict[str, Any]] = [
        _GAINS,
        {"lr": 1e-3},
        {"eps": 1e-2},
        {"directions": "uniform"},
    ]
    diagonals += [{"blocking": 0.0}, {"damping": 1.0}]
    for method, options in itertools.product(("HARP", "SteinNewton"), diagonals):
        yield Setup(method, options, size=17_000, steps=12)
    yield Setup("HARP", {}, size=70_000, steps=12, dtype=torch.bfloat16)
    yield Setup("HARP", {}, size=70_000, steps=12, second={"lr": 1e-3, "eps": 1e-3})
    yield Setup("HARP", {"hessian": "lowrank", "rank": 2}, size=17_000, steps=4)


def setups() -> list[Setup]:
    """All of them."""
    return [*_shared_keywords(), *_first_order(), *_second_order(), *_sweeps_and_pools()]
