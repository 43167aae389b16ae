"""The MNIST attack on each of the ten digits: HARP untuned, the others tuned, and a white box."""

import argparse
import statistics
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_zo.attacks import baselines, mnist, search
from torch_zo.attacks.problem import Problem
from torch_zo.commands import usage

_METHODS = "HARP", *baselines.SETTINGS, "white-box"
_IMAGES, _TUNING_SEED = 10, 1000
_WHITE_RATES, _WHITE_STEPS = (0.05, 0.1, 0.1, 0.2), 600


def report(name: str, problems: Sequence[Problem], deltas: Sequence[Tensor]) -> None:
    ends = [float(problem.objective(delta)) for problem, delta in zip(problems, deltas)]
    fooled = sum(problem.fooled(delta) for problem, delta in zip(problems, deltas))
    cells = [statistics.median(ends), statistics.geometric_mean(ends), *ends]
    print(f"| {name} | {fooled} | {' | '.join(f'{cell:.3f}' for cell in cells)} |", flush=True)


def white_box(problem: Problem, lr: float, steps: int, seed: int) -> Tensor:
    """Adam on all images at once, from a random start, with a cosine schedule."""
    generator = torch.Generator().manual_seed(seed)
    delta = (0.1 * torch.randn(problem.images.shape[1:], generator=generator)).requires_grad_()
    opt = torch.optim.Adam([delta], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        problem.objective(delta).backward()
        opt.step()
        schedule.step()
    return search.best_multiple(problem, delta.detach())


def best_white_box(problem: Problem, steps: int) -> Tensor:
    runs = (white_box(problem, lr, steps, seed) for seed, lr in enumerate(_WHITE_RATES))
    return min(runs, key=lambda delta: float(problem.objective(delta)))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    count = usage.integer(1)
    parser.add_argument("--methods", nargs="+", choices=_METHODS, default=_METHODS)
    parser.add_argument("--steps", type=count, default=1000, help="the budget, in 60 queries")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--tune-on", nargs="+", type=int, default=[3, 7], metavar="DIGIT")
    parser.add_argument("--data", type=Path, metavar="DIR", help="use all of MNIST, kept in DIR")
    parser.add_argument("--starts", type=count, help="how many race; by default the budget decides")
    args = parser.parse_args(argv)
    if not set(args.tune_on) <= set(range(10)):
        parser.error("--tune-on takes digits from 0 to 9")
    torch.set_num_threads(1)
    train, test = mnist.load(args.data)
    model = mnist.classifier(train)
    problems = [mnist.problem(model, test, digit).part(slice(_IMAGES)) for digit in range(10)]
    budget = args.steps * search.QUERIES_PER_STEP
    print(f"| method | fooled | median | geometric mean | {' | '.join('0123456789')} |")
    for name in args.methods:
        if name == "white-box":
            report(
                name, problems, [best_white_box(p, min(args.steps, _WHITE_STEPS)) for p in problems]
            )
            continue
        options, some = {"starts": args.starts}, [problems[digit] for digit in args.tune_on]
        if name in baselines.SETTINGS:
            options |= baselines.tuned(some, name, budget, _TUNING_SEED, args.starts)
        for seed in args.seeds:
            runs = [search.run(problem, name, budget, seed, **options) for problem in problems]
            report(f"{name}, seed {seed}", problems, [outcome.delta for outcome in runs])


if __name__ == "__main__":
    main()
