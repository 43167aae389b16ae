"""Zhu, "Hessian-Aided Random Perturbation", section 5.1: the skewed quartic in unit noise."""

import itertools
from typing import Any

import numpy as np

import torch_zo as zo
from benchmarks.problems import skewed_quartic

from . import common


def setup(rng: Any) -> Any:
    problem = skewed_quartic(rng, 20, 0, box=20.0)
    start = problem.start

    def distance(x: Any) -> float:
        return float(np.linalg.norm(x) / np.linalg.norm(start))

    return start, lambda x: problem.loss(x, None) + rng.normal(), distance


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, 5)
    parser.add_argument("--steps", type=int, default=2000)
    args = parser.parse_args(argv)
    gains = [
        {"lr": lr, "eps": eps, **common.classical(args.steps)}
        for lr, eps in itertools.product((1.0, 3.0, 10.0, 30.0), (1.0, 4.0))
    ]
    paper = {"recursion": "paper", "directions": "rademacher", "hessian_form": "mixed"}
    grids: dict[str, list[common.Method]] = {
        "HARP": [(zo.HARP, {**paper, **each}) for each in gains],
        "SPSA": [(zo.ZOSGD, {"samples": 2, **each}) for each in gains],
        "HARP, untuned": [(zo.HARP, {})],
    }
    common.compare("harp quartic: relative distance", setup, grids, 4 * args.steps, args)


if __name__ == "__main__":
    main()
