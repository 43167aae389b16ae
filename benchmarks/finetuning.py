"""Validation loss against forward passes, for a sentence encoder on SST-2.

    python -m benchmarks.finetuning MODEL SST2_FOLDER mezo:1e-5 mezo:3e-5 ZOSGD HARP adam:3e-5

"mezo:RATE" is MeZO's update (Gaussian directions, eps 1e-3) run through ZOSGD, because MeZO's own
noise would take most of the time. "adam:RATE" is backpropagation, charged three forwards a step.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

import torch_zo as zo
from torch_zo.finetuning.described import TextClassifier
from torch_zo.finetuning.examples import batch_at

from .texts import read_rows

DESCRIPTIONS = {"0": "It was terrible.", "1": "It was great."}


def make_optimizer(method: str, model: torch.nn.Module) -> Any:
    """The optimizer that `method` names, on the trainable parameters."""
    params = [p for p in model.parameters() if p.requires_grad]
    name, _, rate = method.partition(":")
    if name == "mezo":
        return zo.ZOSGD(params, float(rate), 1e-3, directions="gaussian")
    return torch.optim.Adam(params, float(rate)) if name == "adam" else getattr(zo, name)(params)


def take_step(opt: Any, closure: Any) -> None:
    """One step, with a backward pass if the optimizer needs one."""
    if isinstance(opt, zo.ZerothOrderOptimizer):
        opt.step(closure)
    else:
        opt.zero_grad()
        closure().backward()
        opt.step()


def run(args: argparse.Namespace, method: str, seed: int) -> list[tuple[int, float, float]]:
    """(forwards, validation loss, accuracy) along one run."""
    torch.manual_seed(seed)
    train, dev = (read_rows(args.data / name) for name in ("train.tsv", "dev.tsv"))
    model = TextClassifier(args.model, DESCRIPTIONS, args.lora).to(getattr(torch, args.dtype))
    opt = make_optimizer(method, model)
    forwards, step, curve = 0, 0, []
    with tqdm(total=args.forwards, desc=method, unit="forward") as bar:
        for stop in range(0, args.forwards + 1, args.every):
            while forwards < stop:
                closure = model.closure(batch_at(train, step, 16, seed))

                def counted(closure: Any = closure) -> Any:
                    nonlocal forwards
                    forwards += 3 if method.startswith("adam") else 1
                    return closure()

                take_step(opt, counted)
                step += 1
                bar.update(forwards - bar.n)
            scores = model.evaluate(dev)
            curve.append((forwards, scores.loss, sum(scores.right) / len(dev)))
            if curve[-1][1] > 0.75:  # Worse than a coin: the run has diverged.
                break
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--forwards", type=int, default=3000)
    parser.add_argument("--every", type=int, default=750)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = parser.parse_args()
    for seed in args.seeds:
        for method in args.methods:
            curve = [[round(x, 4) for x in point] for point in run(args, method, seed)]
            setup = {"method": method, "lora": args.lora, "dtype": args.dtype, "seed": seed}
            print(json.dumps({**setup, "curve": curve}), flush=True)


if __name__ == "__main__":
    main()
