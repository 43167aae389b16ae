"""COCO's bbob suite (Hansen et al.).

    python -m benchmarks.bbob [--size 10]

A run scores the share of 51 targets, from 1e2 down to 1e-8 above the optimum, that it reaches
in 500 queries for each parameter. CMA-ES gets the suite's customary σ of 2.
"""

import argparse
from collections import defaultdict

import numpy as np
import torch
from cocoex import BareProblem
from tqdm import tqdm

from . import contenders
from .oracle import Oracle
from .problems import Problem

GROUPS = {
    "separable, f1–5": range(1, 6),
    "moderate, f6–9": range(6, 10),
    "ill-conditioned, f10–14": range(10, 15),
    "multimodal, f15–19": range(15, 20),
    "weakly structured, f20–24": range(20, 25),
}
SETTINGS = {
    "HARP": None,
    "CMA-ES": (2.0, None),
    "SciPy BFGS": None,
    "HARP, restarts": None,
    "CMA-ES, restarts": 2.0,
}


def score(function: int, instance: int, size: int, method: str) -> float:
    bare = BareProblem("bbob", function, size, instance)
    start = np.random.default_rng(instance).uniform(-4, 4, size)
    problem = Problem(lambda x, _: float(bare(x)), start, 500 * size, bare.best_value())
    gap = problem.loss(start, None) - problem.least
    oracle = Oracle(problem, instance, 1e-8 / gap)
    contenders.run(contenders.ALL[method], oracle, instance, SETTINGS[method])
    return float((oracle.curve[-1][1] * gap <= np.logspace(2, -8, 51)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10)
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--first", type=int, default=1, help="the first instance")
    parser.add_argument("--methods", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(f"| bbob, d = {args.size} | {' | '.join(args.methods)} |")
    print(f"|{' --- |' * (len(args.methods) + 1)}")
    for group, functions in GROUPS.items():
        scores: dict[str, list[float]] = defaultdict(list)
        for function in tqdm(functions, desc=group, leave=False):
            for method in args.methods:
                scores[method] += [
                    score(function, args.first + i, args.size, method)
                    for i in range(args.instances)
                ]
        print(f"| {group} | {' | '.join(f'{np.mean(each):.0%}' for each in scores.values())} |")


if __name__ == "__main__":
    main()
