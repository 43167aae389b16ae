"""Every optimizer at its defaults, with losses and parameters rescaled from 1e-6 to 1e6.

    python -m benchmarks.robustness

Each cell is the largest final relative loss over the problems. Above 1 would be divergence.
"""

import argparse
from dataclasses import replace

import torch
from tqdm import tqdm

from . import contenders, problems
from .oracle import Oracle

NAMES = (
    "ellipsoid 20, 1e6",
    "Rosenbrock 20",
    "regression 8, batch 16",
    "skewed quartic 20, σ 0.32",
    "network 67, batch 16",
)
UNITS = {
    "as given": (1.0, 1.0),
    "loss × 1e-6": (1e-6, 1.0),
    "loss × 1e6": (1e6, 1.0),
    "x × 1e-6": (1.0, 1e-6),
    "x × 1e6": (1.0, 1e6),
}


def final_loss(problem: problems.Problem, method: str, seed: int) -> float:
    oracle = contenders.run(contenders.OURS[method], Oracle(problem, seed), seed, None)
    return problem.relative(oracle.point)  # The iterate, not the best point seen.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    suite = [replace(problems.make(name, args.seed), budget=args.queries) for name in NAMES]
    print(f"| | {' | '.join(UNITS)} |\n|{' --- |' * (len(UNITS) + 1)}")
    for method in tqdm(contenders.OURS, leave=False):
        worst = [
            max(final_loss(problem.rescaled(*units), method, args.seed) for problem in suite)
            for units in UNITS.values()
        ]
        print(f"| {method} | {' | '.join(f'{loss:.2g}' for loss in worst)} |", flush=True)


if __name__ == "__main__":
    main()
