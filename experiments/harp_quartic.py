"""Zhu, "Hessian-Aided Random Perturbation", section 5.1: the skewed quartic in unit noise.

The paper gives no gains or Hessian weight. These were found by search, SPSA's as the best of 29.
"""

from typing import Any

import numpy as np

import torch_zo as zo
from benchmarks.problems import skewed_quartic

from . import common

_BOX = 20.0


def setup(rng: Any) -> Any:
    problem = skewed_quartic(rng, 20, 0, box=_BOX)
    start = problem.start

    def distance(x: Any) -> float:
        return float(np.linalg.norm(x) / np.linalg.norm(start))

    return start, lambda x: problem.loss(x, None) + rng.normal(), distance


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, 25)
    parser.add_argument("--steps", type=int, default=10_000)
    args = parser.parse_args(argv)
    shared = {"bounds": (-_BOX, _BOX), **common.classical(args.steps)}
    paper = {"recursion": "paper", "directions": "rademacher", "hessian_form": "mixed"}
    paper_gains = {"lr": 40.0, "eps": 6.0, "hessian_weight": (1, 300, 1), "damping": 1e-6}
    grids: dict[str, list[common.Method]] = {
        "HARP": [(zo.HARP, {**paper, **paper_gains, **shared})],
        "SPSA": [(zo.ZOSGD, {"lr": 30.0, "eps": 7.0, "samples": 2, **shared})],
        "HARP, untuned": [(zo.HARP, {"bounds": shared["bounds"]})],
    }
    common.compare("harp quartic: relative distance", setup, grids, 4 * args.steps, args)


if __name__ == "__main__":
    main()
