"""The time of each kind of pass of the GPU kernel, beside a plain copy of the same weights.

    python -m benchmarks.kernel [--millions 1024] [--dtypes bfloat16]

A copy reads and writes each weight once, so no pass can be faster. A pass's time includes the
host's work to launch it, and a probe's includes its log.
"""

import argparse
import itertools
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_zo.core.perturb.backends.passes import Pass, Piece, Shift
from torch_zo.directions import Gaussian

from .overhead import finished, race

TENSORS, EPS, STEP = 128, 1e-3, 1e-6


def passes(table: Tensor | None, exact: bool) -> Iterator[Pass]:
    """Yield the passes of ZOSGD's steps: a probe, its mirror image, and the update."""
    for key in itertools.count():
        sizes = (EPS, -EPS, STEP) if exact else (EPS, -2 * EPS, EPS + STEP)
        probe, mirror, update = (Shift([key], [[size]] * TENSORS, table) for size in sizes)
        yield from (Pass(add=probe, logged=exact), Pass(add=mirror, logged=exact))
        yield Pass(add=update, rounding=key)


def measure(weights: Tensor, table: Tensor | None, exact: bool) -> dict[str, float]:
    """Return the seconds of a copy, and of each pass of a step."""
    from torch_zo.core.perturb.backends.gpu import Fused

    backend, work = Fused(), passes(table, exact)
    pieces = [Piece(number, tensor, 0) for number, tensor in enumerate(weights.chunk(TENSORS))]
    jobs = {"copy": partial(torch.empty_like(weights).copy_, weights)}
    steps = dict.fromkeys(("probe", "mirror", "update"), lambda: backend.run(pieces, next(work)))
    return race(finished(jobs | steps, weights.device), 15)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--millions", type=int, default=1024, help="the number of weights")
    parser.add_argument("--dtypes", nargs="+", default=["bfloat16", "float16", "float32"])
    args = parser.parse_args()
    if not torch.cuda.is_available():
        parser.error("torch finds no cuda device on this machine")
    torch.manual_seed(0)
    print(f"| {torch.cuda.get_device_name()} | Copy, GB/s | Probe ÷ copy | Mirror | Update |")
    print(f"|{' --- |' * 5}")
    kinds = {"": (None, True), ", replay": (None, False), ", Gaussian": (Gaussian().table(), True)}
    for name, (label, kind) in itertools.product(args.dtypes, kinds.items()):
        weights = torch.empty(args.millions * 10**6, dtype=getattr(torch, name), device="cuda")
        copy, *times = measure(weights.normal_(0, 0.02), *kind).values()
        ratios = " | ".join(f"{each / copy:.2f}" for each in times)
        print(f"| {name}{label} | {2 * weights.nbytes / copy / 1e9:.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
