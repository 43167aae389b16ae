"""Pachal et al., "Generalized Random Direction Newton Algorithms", tables 1 to 4.

The paper gives no start, projection or damping. Here every coordinate starts at 2, iterates stay
in [-5.12, 5.12], and Σ = (H̄² + I)^½.
"""

from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

import torch_zo as zo

from . import common

_GAINS = {"lr": 0.9, "lr_offset": 20, "lr_decay": 0.9, "eps": 0.9, "eps_decay": 0.16667}
_FIRST = {**_GAINS, "bounds": (-5.12, 5.12)}
_SECOND = {**_FIRST, "recursion": "paper", "hessian_weight": (0.9, 10, 0.56), "damping": 1.0}
_UNIFORM = {**_SECOND, "directions": zo.directions.Uniform(1.0)}
METHODS: dict[str, common.Method] = {
    "GSF-5": (zo.ZOSGD, {**_FIRST, "order": 4, "directions": "gaussian"}),
    "G2SF-3": (zo.GeneralizedNewton, {**_SECOND, "order": 1}),
    "G2SF-9": (zo.GeneralizedNewton, {**_SECOND, "order": 4}),
    "G2R-3": (zo.GeneralizedNewton, {**_UNIFORM, "order": 1}),
    "G2R-9": (zo.GeneralizedNewton, {**_UNIFORM, "order": 4}),
    "2SPSA": (zo.SPSA2, _SECOND),
    "2RDSA": (zo.SteinNewton, _UNIFORM),
}
# The paper's mean parameter errors, by method and budget, for d = 5, 10, 50 and 100.
SIZES = (5, 10, 50, 100)
PAPER: dict[str, dict[int, tuple[float | None, ...]]] = {
    "GSF-5": {5000: (0.35, 0.41, 0.61, 0.81), 10000: (0.40, 0.41, 0.48, 0.67)},
    "G2SF-3": {2000: (0.40, 0.46, 0.48, 0.45), 30000: (0.55, 0.57, 0.52, 0.48)},
    "G2SF-9": {
        2000: (0.32, 0.31, 0.43, 0.45),
        5000: (0.15, 0.22, 0.35, 0.44),
        10000: (0.15, 0.15, 0.37, 0.40),
        30000: (0.11, 0.17, 0.34, 0.34),
    },
    "G2R-3": {5000: (0.52, 0.52, 0.46, 0.48), 10000: (0.63, 0.47, 0.45, 0.51)},
    "G2R-9": {5000: (0.20, 0.29, 0.44, 0.45), 10000: (0.22, 0.26, 0.37, 0.41)},
    "2SPSA": {5000: (None, 0.58, None, None), 10000: (None, 0.55, None, None)},
    "2RDSA": {5000: (None, 0.44, None, None), 10000: (None, 0.45, None, None)},
}


def setup(size: int, rng: Any) -> Any:
    def noisy(x: Any) -> float:
        square = x @ x
        noise = 1e-3 * (square + 1) ** 0.5 * rng.normal()  # The law of [θ, 1]·z.
        return float(10 * size + square - 10 * np.cos(2 * np.pi * x).sum() + noise)

    return np.full(size, 2.0), noisy, lambda x: float(x @ x) / (4 * size)


def main(argv: list[str] | None = None) -> None:
    args = common.parser(__doc__, 3).parse_args(argv)
    shrink, replicates = (200, 1) if args.quick else (1, args.replicates)
    print(
        f"| method | queries | {' | '.join(f'd = {d} (paper)' for d in SIZES)} |\n|{' --- |' * 6}"
    )
    for name, method in tqdm(METHODS.items(), leave=False):
        budgets = list(PAPER[name])
        marks = [budget // shrink for budget in budgets]
        errors = {
            size: np.array(
                [common.trace(partial(setup, size), method, marks, s) for s in range(replicates)]
            )
            for size, reported in zip(SIZES, PAPER[name][budgets[0]])
            if reported
        }
        for at, budget in enumerate(budgets):
            cells = [
                f"{errors[d][:, at].mean():.2f} ± {errors[d][:, at].std():.2f} ({paper:.2f})"
                if paper
                else "–"
                for d, paper in zip(SIZES, PAPER[name][budget])
            ]
            print(f"| {name} | {marks[at]:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
