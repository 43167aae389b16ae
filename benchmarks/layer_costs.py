"""LayerHARP's memory and own time on SST-2, beside Adam's. Linux only; run on idle cores.

    python -m benchmarks.layer_costs MODEL SST2_FOLDER

Each cell is a fresh process. Memory is its peak resident size over some steps, less its peak in
inference on the same batches. Own time is all that a step spends outside the model and the loss.
"""

import argparse
import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torch_zo as zo
from torch_zo.measure.layers.probing import LayerProber

from .finetuning import make_optimizer, take_step
from .learning_tasks import text_task
from .memory import kilobytes

STEPS = 200


class Clock:
    """Sums the time spent in the functions that it wraps."""

    seconds = 0.0

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any) -> Any:
            start = time.perf_counter()
            result = function(*args)
            self.seconds += time.perf_counter() - start
            return result

        return timed


def measure(args: argparse.Namespace, method: str) -> tuple[float, float]:
    """Memory over the weights, and own time over the forwards'."""
    small = torch.nn.Linear(64, 64)  # Loads the code that any step needs, which is not its data.
    zo.LayerHARP(small).step(lambda: small(torch.randn(8, 64)).square().sum(1))
    task, by_row = text_task(args, 0), method == "LayerHARP"
    closures = [task.closure(step) for step in range(STEPS)]
    for p in task.model.parameters():
        p.data = p.data.clone()  # Weights mapped from a file count only once they are touched.
    Path("/proc/self/clear_refs").write_text("5")
    with torch.no_grad():
        for closure in closures:
            closure()
    inference = kilobytes("VmHWM")
    opt = zo.LayerHARP(task.model) if by_row else make_optimizer(method, task.model)
    steps, model, hooks, register = Clock(), Clock(), Clock(), LayerProber._hook
    with mock.patch.object(
        LayerProber, "_hook", lambda p, s, i, hook: register(p, s, i, hooks(hook))
    ):
        for closure in closures:
            steps(take_step)(opt, model(closure if by_row else lambda c=closure: c().mean()))
    extra = 1024 * (kilobytes("VmHWM") - inference) / sum(p.nbytes for p in task.model.parameters())
    forwards = model.seconds - hooks.seconds
    return extra, steps.seconds / forwards - 1


def in_new_process(args: argparse.Namespace, method: str, **variables: str) -> tuple[float, float]:
    """`measure`, with these environment variables."""
    with (
        mock.patch.dict(os.environ, variables),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(measure, (args, method))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.set_defaults(task="sst2", lora=False, dtype="float32")
    args = parser.parse_args()
    print("| | Memory ÷ weights | Own time ÷ forwards |\n| --- | --- | --- |")
    for method in ("LayerHARP", "adam:3e-5"):
        # glibc then returns large blocks at once, so that the resident size follows live memory.
        # That slows every allocation, so time is measured without it.
        memory, _ = in_new_process(args, method, MALLOC_MMAP_THRESHOLD_="65536")
        _, own = in_new_process(args, method)
        print(f"| {method} | {memory:.1%} | {own:.1%} |", flush=True)


if __name__ == "__main__":
    main()
