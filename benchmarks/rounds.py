"""Rounds to a target with several workers: `minimize` beside CMA-ES, on 67 CUTEst problems.

    python -m benchmarks.rounds [--workers 8] [--seeds 2]

A round evaluates up to one point a worker. The target is all but 1e-3 of the fall that SciPy's
solvers find on a generous budget.
"""

import argparse
import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

import torch_zo as zo

from . import cutest, solvers, suites
from .oracle import Finished
from .problems import Array, Problem
from .runs import print_row

Round = Callable[[Array], Array]
_LIMITS, _TOLERANCE = (25, 100, 300), 1e-3


def _ours(filled: bool, f: Round, problem: Problem, workers: int, seed: int) -> None:
    """With `batch_size=1` it makes the calls that an executor gets by default."""
    batched = zo.Batched(lambda points: f(points.numpy()), workers)
    options: dict[str, Any] = {
        "budget": workers * _LIMITS[-1],
        "bounds": problem.bounds,
        "progress": False,
    }
    zo.minimize(batched, problem.start, batch_size=None if filled else 1, seed=seed, **options)


def _cma(f: Round, problem: Problem, workers: int, seed: int) -> None:
    """A generation is a round."""
    waiting: list[Array] = []

    def one(x: Array) -> float:
        waiting.append(x)
        if len(waiting) == workers:
            f(np.array(waiting))
            waiting.clear()
        return problem.loss(x, None)

    solve = partial(solvers.cma_es, population=workers)
    solvers.on_free_elements(solve, one, replace(problem, budget=workers * _LIMITS[-1]), seed)


METHODS: dict[str, Callable[[Round, Problem, int, int], None]] = {
    "filled": partial(_ours, True),
    "not filled": partial(_ours, False),
    "CMA-ES": _cma,
}


def measure(problem: Problem, method: str, workers: int, seed: int) -> tuple[float, list[int]]:
    """The rounds to the target, and the points in each round."""
    sizes: list[int] = []
    reached = math.inf

    def f(points: Array) -> Array:
        nonlocal reached
        sizes.append(len(points))
        if any(problem.relative(x) <= _TOLERANCE for x in points):
            reached = len(sizes)
        if reached < math.inf or len(sizes) == _LIMITS[-1]:
            raise Finished
        return np.array([problem.loss(x, None) for x in points])

    # A peer that breaks down keeps what it had reached.
    with contextlib.suppress(Exception if method == "CMA-ES" else Finished):
        METHODS[method](f, problem, workers, seed)
    return reached, sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    problems = [suites.exact_cutest(name) for name in cutest.NAMES[1::2]]
    problems = [each for each in problems if each.loss(each.start, None) > each.least]
    heads = [*(f"In {limit}" for limit in _LIMITS), "Median rounds", "Points a round", "With one"]
    print_row([f"Of {len(problems)}", *heads], head=True)
    for method in args.methods:
        runs = [measure(p, method, args.workers, s) for p in problems for s in range(args.seeds)]
        rounds, sizes = np.array([run[0] for run in runs]), np.concatenate([run[1] for run in runs])
        counts = [f"{(rounds <= limit).sum() / args.seeds:.1f}" for limit in _LIMITS]
        shares = f"{sizes.mean():.1f}", f"{(sizes == 1).mean():.0%}"
        print_row([method, *counts, f"{np.median(rounds):.0f}", *shares])


if __name__ == "__main__":
    main()
