"""Held-out accuracy against forward passes, with losses by row: LayerHARP beside its rivals.

    python -m benchmarks.learning sst2 LayerHARP HARP mezo:3e-5 adam:3e-5 --model MODEL --data SST2
    python -m benchmarks.learning mlp LayerHARP adam:1e-3 --forwards 4000 --seeds 0 1 2

Prints a line of JSON for each run, which `benchmarks.learning_figure` draws. "mezo:RATE" and
"adam:RATE" are as in `benchmarks.finetuning`. Seconds exclude evaluation.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_zo as zo

from .finetuning import make_optimizer, take_step
from .learning_tasks import TASKS, digits_task


def run(args: argparse.Namespace, method: str, seed: int) -> dict[str, Any]:
    """(forwards, loss, accuracy, seconds) at each mark, and the share of time outside closures."""
    torch.manual_seed(seed)
    task = TASKS[args.task](args, seed)
    by_row = method == "LayerHARP"
    opt = zo.LayerHARP(task.model) if by_row else make_optimizer(method, task.model)
    forwards, step, seconds, inside, curve = 0, 0, 0.0, 0.0, []

    def counted() -> Tensor:
        nonlocal forwards, inside
        start = time.perf_counter()
        losses = closure()
        inside += time.perf_counter() - start
        forwards += 3 if method.startswith("adam") else 1
        return losses if by_row else losses.mean()

    for mark in sorted({m for m in args.marks if m < args.forwards} | {args.forwards}):
        while forwards < mark:
            closure, start = task.closure(step), time.perf_counter()
            take_step(opt, counted)
            step, seconds = step + 1, seconds + time.perf_counter() - start
        curve.append([round(x, 4) for x in (forwards, *task.evaluate(), seconds)])
        if curve[-1][2] >= args.until:
            break
    return {"curve": curve, "outside": round(seconds / inside - 1, 3)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=list(TASKS))
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--model", help="for text: an encoder or a causal language model")
    parser.add_argument("--data", type=Path, help="for text: the folder of its TSV files")
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--forwards", type=int, default=1500)
    parser.add_argument("--marks", type=int, nargs="+", default=[0, 150, 450, 900])
    parser.add_argument("--until", type=float, default=2, help="an accuracy at which to stop")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = parser.parse_args(argv)
    if TASKS[args.task] is not digits_task and not (args.model and args.data):
        parser.error(f"{args.task} needs --model and --data")
    for seed in args.seeds:
        for method in args.methods:
            setup = {"task": args.task, "method": method, "seed": seed}
            print(json.dumps(setup | run(args, method, seed)), flush=True)


if __name__ == "__main__":
    main()
