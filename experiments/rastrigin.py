"""Pachal et al., "Generalized Random Direction Newton Algorithms", tables 1 to 4.

The paper gives no start, projection, damping or H̄₀. They are inferred from Prashanth's earlier
RDSA experiments: every coordinate starts at 2 and stays in [-2.048, 2.047], H̄₀ = 500·I, and the
Newton methods spend the first fifth of the budget on first-order steps.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_zo as zo

from . import common

_FIRST = {"lr": 0.9, "lr_offset": 20, "lr_decay": 0.9, "eps": 0.9, "eps_decay": 0.16667}
_BOX = {"bounds": (-2.048, 2.047)}
_WARM = {"lr": 1.0, "lr_offset": 50, "lr_decay": 1.0, "eps": 1.9, "eps_decay": 0.101}
_SECOND = {**_FIRST, "recursion": "paper", "hessian_weight": (0.9, 10, 0.56), "warm_gains": _WARM}
_UNBIASED = {**_SECOND, "initial_hessian": 500.0, "damping": 1e-6}
# G2SF's printed estimate has mean 2H, which comes to halving the gain, H̄₀ and √damping.
_PRINTED = {**_SECOND, "lr": 0.45, "initial_hessian": 250.0, "damping": 2.5e-7}
_UNIFORM = {**_UNBIASED, "directions": zo.directions.Uniform(1.0)}
METHODS: dict[str, common.Method] = {
    "GSF-5": (zo.ZOSGD, {**_FIRST, "order": 4, "directions": "gaussian"}),
    "G2SF-3": (zo.GeneralizedNewton, {**_PRINTED, "order": 1}),
    "G2SF-9": (zo.GeneralizedNewton, {**_PRINTED, "order": 4}),
    "G2R-3": (zo.GeneralizedNewton, {**_UNIFORM, "order": 1}),
    "G2R-9": (zo.GeneralizedNewton, {**_UNIFORM, "order": 4}),
    "2SPSA": (zo.SPSA2, _UNBIASED),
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


def errors(name: str, size: int, budget: int, replicates: int) -> common.Array:
    """Each replicate's error after the warm start, at two queries a step, and at the end."""
    method, options = METHODS[name]
    options = {**options, **_BOX}
    if "warm_gains" in options:
        options["warm_start"] = budget // 10
    marks, problem = [budget // 5, budget], partial(setup, size)
    return np.array([common.trace(problem, (method, options), marks, s) for s in range(replicates)])


def main(argv: list[str] | None = None) -> None:
    args = common.parser(__doc__, 10).parse_args(argv)
    shrink, replicates = (200, 1) if args.quick else (1, args.replicates)
    common.header("method", "queries", *(f"d = {d} [first fifth] (paper)" for d in SIZES))
    figure = Figure(figsize=(5, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="the paper's error", ylabel="ours", title="Rastrigin")
    for name in tqdm(METHODS, leave=False):
        pairs = []
        for budget, reported in PAPER[name].items():
            cells = dict.fromkeys(SIZES, "–")
            for size, paper in zip(SIZES, reported):
                if paper:
                    warm, end = errors(name, size, budget // shrink, replicates).T
                    cells[size] = (
                        f"{end.mean():.2f} ± {end.std():.2f} [{warm.mean():.2f}] ({paper})"
                    )
                    pairs.append((paper, end.mean()))
            common.row(name, f"{budget // shrink:,}", *cells.values())
        axes.plot(*zip(*pairs), "o", label=name)
    axes.axline((0, 0), slope=1, color="gray", linewidth=0.5)
    axes.legend()
    common.save(figure, "rastrigin", args)


if __name__ == "__main__":
    main()
