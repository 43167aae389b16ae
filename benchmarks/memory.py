"""Peak memory above inference, and how time grows with size. Linux only; run on idle cores.

    python -m benchmarks.memory [--millions 20 200]

Each row is a fresh process that has already loaded the kernel. Memory is the rise of its peak
resident size during construction and three steps, as a share of the weights.
"""

import argparse
import multiprocessing
import re
from pathlib import Path
from typing import Any

import torch

import torch_zo as zo

from .overhead import race, stepper, weights, without_kernels

MODES: dict[str, dict[str, Any]] = {
    "exact": {},
    "replay": {"restore": "replay"},
    "exact, weights ≪ eps": {"eps": 1e3},
    "exact, torch ops": {},
    "replay, torch ops": {"restore": "replay"},
    "ZOAdaMM": {},
    "ZOAdaMM, torch ops": {},
}


def kilobytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def measure(millions: int, dtype: torch.dtype, mode: str) -> tuple[float, float]:
    """The extra memory as a share of the weights, and seconds a step."""

    def job(params: list[torch.Tensor]) -> Any:
        method = zo.ZOAdaMM if "ZOAdaMM" in mode else zo.ZOSGD
        step = stepper(method(params, **{"lr": 1e-6, "eps": 1e-3, **MODES[mode]}))
        return without_kernels(step) if "torch ops" in mode else step

    warm = job(weights(1, dtype))
    warm()
    (block,) = weights(1, dtype)
    params = [block.detach().clone().requires_grad_() for _ in range(millions)]
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = kilobytes("VmRSS")
    seconds = race({mode: job(params)}, 2)[mode]
    return 1024 * (kilobytes("VmHWM") - before) / sum(p.nbytes for p in params), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[20, 200])
    args = parser.parse_args()
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["torch._dynamo", "benchmarks.overhead", "torch_zo.core.perturb.backends.fused"]
    )
    print(f"| | | {' | '.join(f'{m}M: memory | ms' for m in args.millions)} |")
    print(f"|{' --- |' * (2 + 2 * len(args.millions))}")
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        for mode in MODES:
            cells = []
            for millions in args.millions:
                with context.Pool(1) as pool:
                    share, seconds = pool.apply(measure, (millions, dtype, mode))
                cells.append(f"{share:.1%} | {1e3 * seconds:.0f}")
            print(f"| {str(dtype)[6:]} | {mode} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
