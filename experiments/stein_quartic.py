"""Zhu, "Hessian Estimation via Stein's Identity", section 4.1: the noisy skewed quartic."""

from typing import Any

import torch_zo as zo
from benchmarks.problems import skewed_quartic

from . import common


def setup(rng: Any) -> Any:
    problem = skewed_quartic(rng, 20, 0)
    return (
        problem.start,
        lambda x: problem.loss(x, None) + 0.1**0.5 * rng.normal(),
        problem.relative,
    )


def newton_grids(steps: int, settings: list[dict[str, float]]) -> dict[str, list[common.Method]]:
    """The paper's two methods at about twelve queries a step, and our default beside them."""
    paper = {
        "recursion": "paper",
        "eps": 1.0,
        "hessian_weight": (1, 0, 1),
        **common.classical(steps),
    }
    return {
        "Stein": [(zo.SteinNewton, {**paper, "samples": 5, **each}) for each in settings],
        "2SPSA": [(zo.SPSA2, {**paper, "samples": 3, **each}) for each in settings],
        "SteinNewton, untuned": [(zo.SteinNewton, {})],
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, 5)
    parser.add_argument("--steps", type=int, default=2000, help="10,000 in the paper")
    args = parser.parse_args(argv)
    grids = newton_grids(args.steps, [{"lr": 1.0, "damping": d} for d in (1e-6, 1e-3, 1e-1)])
    common.compare("stein quartic: relative loss", setup, grids, 12 * args.steps, args)


if __name__ == "__main__":
    main()
