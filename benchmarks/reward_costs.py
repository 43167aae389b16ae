"""The peak memory of tuning on a reward, beside that of generating. Linux only.

    python -m benchmarks.reward_costs sums guided grpo:1e-5 --data FOLDER

Tasks and methods are those of `benchmarks.rewards`. Each runs in a fresh process. The figure is its
peak resident size over the steps, the first and a logged one included, less its peak in sampling
and scoring as many batches, as a share of the weights.
"""

import argparse
import multiprocessing
import os
import tempfile
from pathlib import Path

import torch

import torch_zo as zo

from .memory import kilobytes
from .reward_tasks import TASKS, complete
from .rewards import GROUP, PROMPTS, train, trainer_for


def measure(args: argparse.Namespace, method: str) -> float:
    small = torch.nn.Linear(64, 64)  # Loads the code that any step needs, which is not its data.
    zo.LayerHARP(small).step(lambda: zo.cross_entropy(small(torch.randn(8, 64)), torch.arange(8)))
    task = TASKS[args.task](args.data)
    model, tokenizer = task.load()
    for p in model.parameters():
        p.data = p.data.clone()  # Weights mapped from a file count only once they are touched.
    with tempfile.TemporaryDirectory() as folder:
        trainer = trainer_for(method, task, model, tokenizer, args.steps, 0, folder)
        Path("/proc/self/clear_refs").write_text("5")
        for step in range(args.steps):
            complete(task, model, tokenizer, GROUP * task.rows[step * PROMPTS :][:PROMPTS])
        generating = kilobytes("VmHWM")
        train(trainer, lambda: None)
    return 1024 * (kilobytes("VmHWM") - generating) / sum(p.nbytes for p in model.parameters())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--data", type=Path, required=True, help="holds sst2/ and trec/")
    parser.add_argument("--steps", type=int, default=3)
    args = parser.parse_args()
    # glibc then returns large blocks at once, so that the resident size follows live memory.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    for method in args.methods:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"{method}: {pool.apply(measure, (args, method)):.1%}", flush=True)


if __name__ == "__main__":
    main()
