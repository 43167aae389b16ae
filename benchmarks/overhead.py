"""The optimizer's own time per step, with a closure that costs nothing. Run on idle cores.

    python -m benchmarks.overhead [--model FOLDER] [--device cuda]

Contenders take turns, and each figure is a median, so the ratios hold on a noisy machine.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torch_zo as zo
from torch_zo.core.perturb import streamed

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


def without_kernels(job: Job) -> Job:
    def run() -> None:
        with mock.patch.multiple(streamed, fused_module=lambda: None, triton_module=lambda: None):
            job()

    return run


def finished(jobs: dict[str, Job], device: torch.device) -> dict[str, Job]:
    """The jobs, each followed by a wait for the work that it has queued on the device."""
    wait = torch.get_device_module(device).synchronize
    return {name: partial(_then, job, wait) for name, job in jobs.items()}


def _then(job: Job, wait: Job) -> None:
    job()
    wait()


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


def small(device: torch.device) -> None:
    def x() -> list[Tensor]:
        p = torch.randn(20, requires_grad=True, device=device)
        p.grad = torch.randn_like(p)
        return [p]

    jobs = {
        "torch.optim.Adam": torch.optim.Adam(x()).step,
        "ZOSGD": stepper(zo.ZOSGD(x(), 1e-3, 1e-3)),
        "ZOSGD, calibrating": stepper(zo.ZOSGD(x())),
        **torchzero_steps(x()),
    }
    times = race(finished(jobs, device), 15, 500)
    print("\n| d = 20 | µs | × Adam |\n| --- | --- | --- |")
    for name, seconds in times.items():
        print(f"| {name} | {1e6 * seconds:.0f} | {seconds / times['torch.optim.Adam']:.2f} |")


def large(source: list[Tensor], dtype: torch.dtype, device: torch.device) -> None:
    params = [p.detach().to(device, dtype, copy=True).requires_grad_() for p in source]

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
        "ZOSGD, exact, torch ops": without_kernels(zosgd()),
        "ZOAdaMM": stepper(zo.ZOAdaMM(params, 1e-6, 1e-3)),
        "HARP, per two probes": stepper(harp),
        "ZOSGD, replay": zosgd(restore="replay"),
        "MeZO": stepper(MeZO(params, 1e-6, 1e-3)),
        **torchzero_steps(params),
    }
    rounds = 7
    times = race(finished(jobs, device), rounds)
    times["HARP, per two probes"] *= 2 * (rounds + 1) / harp.queries
    title = f"{sum(p.numel() for p in params) / 1e6:.1f}M, {dtype}, {device}"
    print(f"\n| {title} | ms | × bare | MeZO ÷ this |\n| --- | --- | --- | --- |")
    for name, seconds in times.items():
        ratios = seconds / times["three bare passes"], times["MeZO"] / seconds
        print(f"| {name} | {1e3 * seconds:.1f} | {ratios[0]:.2f} | {ratios[1]:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="a transformers model; by default 20M random weights")
    parser.add_argument("--dtypes", nargs="*", default=["float32", "bfloat16", "float16"])
    parser.add_argument("--device", type=torch.device, default="cpu")
    args = parser.parse_args()
    if not torch.get_device_module(args.device).is_available():
        parser.error(f"torch finds no {args.device.type} device on this machine")
    if args.device.index:
        torch.get_device_module(args.device).set_device(args.device)
    torch.manual_seed(0)
    small(args.device)
    if args.model:
        from transformers import AutoModel

        source = list(AutoModel.from_pretrained(args.model).parameters())
    else:
        source = weights(20)
    for dtype in args.dtypes:
        large(source, getattr(torch, dtype), args.device)


if __name__ == "__main__":
    main()
