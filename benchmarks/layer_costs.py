"""The memory and time of a step, beside those of inference. Linux only; run on idle cores.

    python -m benchmarks.layer_costs questions guided adam:1e-4 --model MODEL --data FOLDER

Tasks and methods are those of `benchmarks.learning`. Each cell is a fresh process. Memory is its
peak resident size over the steps, the first included, less its peak in inference on the same
batches and closure. Time is that of the steps after the first, over that of inference.
"""

import argparse
import math
import multiprocessing
import os
import time
from pathlib import Path
from unittest import mock

import torch

import torch_zo as zo

from .learning import Learner
from .learning_tasks import TASKS, add_arguments, check_arguments
from .memory import kilobytes


def measure(args: argparse.Namespace, method: str) -> tuple[float, float]:
    """Memory over the weights, and a step's time over a pass's."""
    small = torch.nn.Linear(64, 64)  # Loads the code that any step needs, which is not its data.
    zo.LayerHARP(small).step(lambda: zo.cross_entropy(small(torch.randn(8, 64)), torch.arange(8)))
    task = TASKS[args.task](args, 0)
    batches = [task.batch(step) for step in range(args.steps)]
    for p in task.model.parameters():
        p.data = p.data.clone()  # Weights mapped from a file count only once they are touched.
    learner = Learner(method, task)
    Path("/proc/self/clear_refs").write_text("5")
    with torch.no_grad():
        learner.losses(batches[0])
        start = time.perf_counter()
        for batch in batches[1:]:
            learner.losses(batch)
    passes, inference, learner.forwards = time.perf_counter() - start, kilobytes("VmHWM"), 0
    learner.step(batches[0], math.inf)
    start = time.perf_counter()
    for batch in batches[1:]:
        learner.step(batch, math.inf)
    extra = 1024 * (kilobytes("VmHWM") - inference) / sum(p.nbytes for p in task.model.parameters())
    return extra, (time.perf_counter() - start) / passes


def in_new_process(args: argparse.Namespace, method: str, **variables: str) -> tuple[float, float]:
    """`measure`, with these environment variables."""
    with (
        mock.patch.dict(os.environ, variables),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(measure, (args, method))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()
    check_arguments(parser, args)
    print("| | Memory ÷ weights | Step ÷ inference |\n| --- | --- | --- |")
    for method in args.methods:
        # glibc then returns large blocks at once, so that the resident size follows live memory.
        # That slows every allocation, so time is measured without it.
        memory, _ = in_new_process(args, method, MALLOC_MMAP_THRESHOLD_="65536")
        _, slowdown = in_new_process(args, method)
        print(f"| {method} | {memory:.1%} | {slowdown:.2f} |", flush=True)


if __name__ == "__main__":
    main()
