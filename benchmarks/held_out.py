"""Scores the untuned defaults on public problems, to judge whether a rule earns its place.

    python -m benchmarks.held_out --nist FOLDER [--method HARP] [--suites bbob] [--seeds 3]

A run scores the digits by which its iterate's true loss has neared the least, at most seven, as a
mean over four budgets. Run it with and without a rule: a gain within the spread of seeds is none.
"""

import argparse
import contextlib
import math
import warnings
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
import torch

import torch_zo as zo

from .problems import Problem
from .suites import suites

_SHARES_OF_BUDGET = 0.1, 0.25, 0.5, 1.0
_FEWEST_DIGITS, _MOST_DIGITS = -1.0, 7.0


def digits(problem: Problem, x: Any) -> float:
    relative = problem.relative(x)
    found = -math.log10(max(relative, 1e-99)) if math.isfinite(relative) else _FEWEST_DIGITS
    return min(max(found, _FEWEST_DIGITS), _MOST_DIGITS)


def score(problem: Problem, method: str, seed: int, **options: Any) -> float:
    """Of one run. It ends early once it has all the digits, or if the optimizer gives up."""
    np.random.seed(seed)
    x, rng = torch.tensor(problem.start, requires_grad=True), np.random.default_rng(seed)
    opt = getattr(zo, method)([x], seed=seed, bounds=problem.bounds, **options)
    view, reached, scores = x.detach().numpy(), 0.0, []
    for share in _SHARES_OF_BUDGET:
        with contextlib.suppress(FloatingPointError):
            while opt.queries < share * problem.budget and reached < _MOST_DIGITS:
                rows = rng.choice(problem.rows, problem.batch) if problem.batch else None
                opt.step(lambda rows=rows: problem.loss(view, rows))
                reached = 0.0 if problem.batch else digits(problem, view)
        scores.append(digits(problem, view))
    return fmean(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, required=True, help="the folder of NIST's .dat files")
    parser.add_argument("--method", default="HARP")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--suites", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    known = suites(args.nist)
    if unknown := set(args.suites or ()) - known.keys():
        parser.error(f"no suite {unknown.pop()!r}; choose from {list(known)}")
    print("| Suite | Digits | Standard deviation over seeds |\n| --- | --- | --- |")
    for name in args.suites or known:
        problems = [make() for make in known[name].values()]
        problems = [each for each in problems if each.loss(each.start, None) > each.least]
        means = [
            fmean(score(each, args.method, seed, engine=args.engine) for each in problems)
            for seed in range(args.seeds)
        ]
        spread = f"{stdev(means):.2f}" if len(means) > 1 else "–"
        print(f"| {name} | {fmean(means):.2f} | {spread} |", flush=True)


if __name__ == "__main__":
    main()
