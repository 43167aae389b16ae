"""`minimize` and CMA-ES where the optimum lies on the edge of a region that they are not told of.

    python -m benchmarks.edges [--sizes 10 40] [--seeds 3]

Outside the region the loss is NaN, or 1e10. Cells are the median share of the first loss's excess
that is left after 100(d + 1) calls, and after 500(d + 1).
"""

import argparse
import math
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from scipy.optimize import minimize

from . import profiles
from .problems import Array, Problem
from .runs import print_row

SUITE = profiles.Suite((100, 500), 0.0, ("HARP", "CMA-ES"))
# Each is feasible where it is not negative.
REGIONS: dict[str, Callable[[Array], Array]] = {
    "ball": lambda x: 1 - np.square(x).mean(),
    "half-space": lambda x: 0.5 - x.mean(),
    "box": lambda x: 2 - np.square(x),
}


def problem(region: str, outside: float, size: int, seed: int) -> Problem:
    """An ellipsoid of condition 10, whose centre lies outside the region."""
    rng, slack = np.random.default_rng(seed), REGIONS[region]
    centre, weights = 1 + rng.normal(size=size), np.geomspace(1, 10, size) / size
    start = rng.uniform(-0.2, 0.2, size)

    def bowl(x: Array) -> float:
        return float(np.square(x - centre) @ weights)

    least = minimize(bowl, start, constraints={"type": "ineq", "fun": slack}, tol=1e-13).fun
    return Problem(lambda x, _: bowl(x) if np.all(slack(x) >= 0) else outside, start, 0, least)


def excesses(problem: Problem, method: str, seed: int) -> list[float]:
    """At each budget."""
    curve = profiles.measure(problem, method, SUITE, seed)["curve"]
    ends = [min(loss for at, loss in curve if at <= budget) for budget in SUITE.budgets]
    return [max(end - problem.least, 0) / (curve[0][1] - problem.least) for end in ends]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[40])
    parser.add_argument("--methods", nargs="+", choices=SUITE.methods, default=SUITE.methods)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print_row(["d", "Region", "Outside", *args.methods], head=True)
    for size, region, outside in product(args.sizes, REGIONS, (math.nan, 1e10)):
        problems = [problem(region, outside, size, seed) for seed in range(args.seeds)]
        cells = []
        for method in args.methods:
            runs = [excesses(each, method, seed) for seed, each in enumerate(problems)]
            cells.append(", ".join(f"{each:.0e}" for each in np.median(runs, 0)))
        print_row([size, region, f"{outside:g}", *cells])


if __name__ == "__main__":
    main()
