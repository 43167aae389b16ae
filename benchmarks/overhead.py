"""The optimizer's own time per step, with a closure that costs nothing. Run on idle cores.

    python -m benchmarks.overhead [--model FOLDER]

Contenders take turns, and each figure is a median, so the ratios hold on a noisy machine.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torch_zo as zo
from torch_zo.perturb import streamed

from .mezo import MeZO

Job = Callable[[], Any]


def weights(millions: int, dtype: torch.dtype = torch.float32) -> list[Tensor]:
    """Matrices of a million N(0, 0.02²) entries, the usual start of a transformer."""
    shape = (1000, 1000)
    return [
        torch.empty(shape, dtype=dtype).normal_(0, 0.02).requires_grad_() for _ in range(millions)
    ]


def free_closure() -> Callable[..., float]:
    """Losses that differ, so that every step makes an update."""
    counter = itertools.count()
    return lambda *_, **__: 1 + 1e-3 * (next(counter) * 0.618 % 1)


def race(jobs: dict[str, Job], rounds: int, repeats: int = 1) -> dict[str, float]:
    """The median seconds that each job takes."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            for _ in range(repeats):
                job()
            times[name].append((time.perf_counter() - start) / repeats)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def stepper(opt: Any, closure: Any = None) -> Job:
    closure = closure or free_closure()
    return lambda: opt.step(closure)


def without_numba(job: Job) -> Job:
    def run() -> None:
        with mock.patch.object(streamed, "fused_module", lambda: None):
            job()

    return run


def torchzero_steps(params: list[Tensor]) -> dict[str, Job]:
    try:
        import torchzero as tz
    except ImportError:
        return {}
    closure, kinds = free_closure(), {"SPSA": tz.m.SPSA, "MeZO": tz.m.MeZO}
    return {
        f"torchzero {name}": stepper(
            tz.Optimizer(params, kind(), tz.m.LR(1e-6)), lambda *_, **__: torch.tensor(closure())
        )
        for name, kind in kinds.items()
    }


def small() -> None:
    def x() -> list[Tensor]:
        p = torch.randn(20, requires_grad=True)
        p.grad = torch.randn(20)
        return [p]

    jobs = {
        "torch.optim.Adam": torch.optim.Adam(x()).step,
        "ZOSGD": stepper(zo.ZOSGD(x(), 1e-3, 1e-3)),
        "ZOSGD, calibrating": stepper(zo.ZOSGD(x())),
        **torchzero_steps(x()),
    }
    times = race(jobs, 15, 500)
    print("\n| d = 20 | µs | × Adam |\n| --- | --- | --- |")
    for name, seconds in times.items():
        print(f"| {name} | {1e6 * seconds:.0f} | {seconds / times['torch.optim.Adam']:.2f} |")


def large(source: list[Tensor], dtype: torch.dtype) -> None:
    params = [p.detach().to(dtype, copy=True).requires_grad_() for p in source]

    def zosgd(**options: Any) -> Job:
        return stepper(zo.ZOSGD(params, 1e-6, 1e-3, **options))

    @torch.no_grad()
    def bare() -> None:
        for amount in (1e-3, -2e-3, 1e-3):
            for p in spare:
                p.add_(amount)

    spare = [p.detach().clone() for p in params]
    harp = zo.HARP(params, eps=1e-3)
    jobs = {
        "three bare passes": bare,
        "ZOSGD, exact": zosgd(),
        "ZOSGD, exact, Gaussian": zosgd(directions="gaussian"),
        "ZOSGD, exact, no numba": without_numba(zosgd()),
        "HARP, per two probes": stepper(harp),
        "ZOSGD, replay": zosgd(restore="replay"),
        "MeZO": stepper(MeZO(params, 1e-6, 1e-3)),
        **torchzero_steps(params),
    }
    rounds = 7
    times = race(jobs, rounds)
    times["HARP, per two probes"] *= 2 * (rounds + 1) / harp.queries
    title = f"{sum(p.numel() for p in params) / 1e6:.1f}M, {dtype}"
    print(f"\n| {title} | ms | × bare | MeZO ÷ this |\n| --- | --- | --- | --- |")
    for name, seconds in times.items():
        ratios = seconds / times["three bare passes"], times["MeZO"] / seconds
        print(f"| {name} | {1e3 * seconds:.1f} | {ratios[0]:.2f} | {ratios[1]:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="a transformers model; by default 20M random weights")
    parser.add_argument("--dtypes", nargs="*", default=["float32", "bfloat16", "float16"])
    args = parser.parse_args()
    torch.manual_seed(0)
    small()
    if args.model:
        from transformers import AutoModel

        source = list(AutoModel.from_pretrained(args.model).parameters())
    else:
        source = weights(20)
    for dtype in args.dtypes:
        large(source, getattr(torch, dtype))


if __name__ == "__main__":
    main()
