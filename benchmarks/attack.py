"""The MNIST attack on each of the ten digits: HARP untuned, the others tuned, and a white box."""

import argparse
import statistics
from collections.abc import Sequence
from pathlib import Path

import torch
from support import attack, baselines, digits
from support.attack import Attack
from torch import Tensor

_METHODS = "HARP", *baselines.SETTINGS, "white-box"
_IMAGES, _TUNING_SEED = 10, 1000
_WHITE_RATES, _WHITE_STEPS = (0.05, 0.1, 0.1, 0.2), 600


def report(name: str, problems: Sequence[Attack], deltas: Sequence[Tensor]) -> None:
    ends = [float(problem.objective(delta)) for problem, delta in zip(problems, deltas)]
    fooled = sum(problem.fooled(delta) for problem, delta in zip(problems, deltas))
    cells = [statistics.median(ends), statistics.geometric_mean(ends), *ends]
    print(f"| {name} | {fooled} | {' | '.join(f'{cell:.3f}' for cell in cells)} |", flush=True)


def best_white_box(problem: Attack, steps: int) -> Tensor:
    runs = (baselines.white_box(problem, lr, steps, seed) for seed, lr in enumerate(_WHITE_RATES))
    return min(runs, key=lambda delta: float(problem.objective(delta)))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=_METHODS, default=_METHODS)
    parser.add_argument("--steps", type=int, default=1000, help="the budget, in 60 queries")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--tune-on", nargs="+", type=int, default=[3, 7], metavar="DIGIT")
    parser.add_argument("--data", type=Path, metavar="DIR", help="use all of MNIST, kept in DIR")
    parser.add_argument("--starts", type=int, help="how many race; by default the budget decides")
    args = parser.parse_args(argv)
    if args.steps < 1 or (args.starts is not None and args.starts < 1):
        parser.error("--steps and --starts must be at least 1")
    if not set(args.tune_on) <= set(range(10)):
        parser.error("--tune-on takes digits from 0 to 9")
    torch.set_num_threads(1)
    train, test = digits.load(args.data)
    model = digits.classifier(train)
    images = [attack.correctly_classified(model, test, digit)[:_IMAGES] for digit in range(10)]
    problems = [Attack(model, each, digit) for digit, each in enumerate(images)]
    print(f"| method | fooled | median | geometric mean | {' | '.join('0123456789')} |")
    for name in args.methods:
        if name == "white-box":
            report(
                name, problems, [best_white_box(p, min(args.steps, _WHITE_STEPS)) for p in problems]
            )
            continue
        options, some = {"starts": args.starts}, [problems[digit] for digit in args.tune_on]
        if name in baselines.SETTINGS:
            options |= baselines.tuned(some, name, args.steps, _TUNING_SEED, args.starts)
        for seed in args.seeds:
            runs = [attack.run(problem, name, args.steps, seed, **options) for problem in problems]
            report(f"{name}, seed {seed}", problems, [outcome.delta for outcome in runs])


if __name__ == "__main__":
    main()
