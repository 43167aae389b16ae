"""Held-out accuracy against forward passes, with losses by row: LayerHARP beside its rivals.

    python -m benchmarks.learning sst2 LayerHARP HARP mezo:3e-5 adam:3e-5 --model MODEL --data SST2
    python -m benchmarks.learning mlp LayerHARP adam:1e-3 --forwards 4000 --seeds 0 1 2

Prints a line of JSON for each run, which `benchmarks.learning_figure` draws. "mezo:RATE" and
"adam:RATE" are as in `benchmarks.finetuning`. Seconds exclude evaluation.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from support import digits
from support.labelled_text import read_rows
from support.text_model import batch_at, with_independent_rows
from torch import Tensor, nn

import torch_zo as zo

from .finetuning import DESCRIPTIONS, make_optimizer, take_step

_ANSWERS = ("an abbreviation", "a description", "an entity", "a number", "a person", "a place")
TEXTS = {
    "sst2": ("dev.tsv", DESCRIPTIONS),
    "trec": ("test.tsv", {each.split()[1]: f"This question asks for {each}." for each in _ANSWERS}),
}


class Task(NamedTuple):
    model: nn.Module
    closure: Callable[[int], Callable[[], Tensor]]  # of a step, giving a loss for each row
    evaluate: Callable[[], tuple[float, float]]


def text_task(args: argparse.Namespace, seed: int) -> Task:
    held_out, descriptions = TEXTS[args.task]
    train, dev = (read_rows(args.data / name) for name in ("train.tsv", held_out))
    model = with_independent_rows(args.model, descriptions, args.lora).to(
        getattr(torch, args.dtype)
    )
    return Task(
        model,
        lambda step: model.closure(batch_at(train, step, 16, seed), "none"),
        lambda: model.evaluate(dev),
    )


def digits_task(args: argparse.Namespace, seed: int) -> Task:
    (train, test), draw = digits.load(), torch.Generator().manual_seed(seed)
    if args.task == "mlp":
        layers = [nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()]
        model = nn.Sequential(*layers, nn.Linear(128, 10))
    else:
        layers = [nn.Conv2d(1, 8, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Conv2d(8, 16, 5)]
        model = nn.Sequential(*layers, nn.MaxPool2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))

    def closure(step: int) -> Callable[[], Tensor]:
        rows = torch.randint(len(train.labels), (128,), generator=draw)
        images, labels = train.images[rows], train.labels[rows]
        return lambda: nn.functional.cross_entropy(model(images), labels, reduction="none")

    @torch.no_grad()
    def evaluate() -> tuple[float, float]:
        loss = nn.functional.cross_entropy(model(test.images), test.labels)
        return float(loss), digits.accuracy(model, test)

    return Task(model, closure, evaluate)


def run(args: argparse.Namespace, method: str, seed: int) -> dict[str, Any]:
    """(forwards, loss, accuracy, seconds) at each mark, and the share of time outside closures."""
    torch.manual_seed(seed)
    task = (text_task if args.task in TEXTS else digits_task)(args, seed)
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
    return {"curve": curve, "outside": round(seconds / inside - 1, 3)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=[*TEXTS, "mlp", "cnn"])
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--model", help="for text: an encoder or a causal language model")
    parser.add_argument("--data", type=Path, help="for text: the folder of its TSV files")
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--forwards", type=int, default=1500)
    parser.add_argument("--marks", type=int, nargs="+", default=[0, 150, 450, 900])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = parser.parse_args(argv)
    if args.task in TEXTS and not (args.model and args.data):
        parser.error(f"{args.task} needs --model and --data")
    for seed in args.seeds:
        for method in args.methods:
            setup = {"task": args.task, "method": method, "seed": seed}
            print(json.dumps(setup | run(args, method, seed)), flush=True)


if __name__ == "__main__":
    main()
