"""Data profiles (Moré and Wild) of `minimize` and its peers, all untuned.

    python -m benchmarks.profiles [--nist FOLDER] [--suites cutest "cutest 1%" "cutest 10%"]

A CUTEst problem is solved once the noise-free loss has fallen by all but `--tolerance` of the most
that any run achieved, and a NIST one within 1e-4 of the certified residual. Runs are cached in
--out, so a second call measures only what is missing; --again remeasures the given methods.
"""

import argparse
import contextlib
import json
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from . import cutest, nist
from .oracle import Finished
from .problems import Array, Problem
from .runs import Run, cached
from .solvers import SOLVERS


class Suite(NamedTuple):
    """Budgets count d + 1 queries as one. The noise is Gaussian, and relative to the loss."""

    budgets: tuple[int, ...]
    noise: float
    methods: tuple[str, ...]


_EXACT = "HARP", "NEWUOA or BOBYQA", "COBYQA", "Nelder-Mead", "BFGS"
SUITES = {
    "nist": Suite((100, 500), 0.0, _EXACT),
    "cutest": Suite((20, 100), 0.0, _EXACT),
    "cutest 1%": Suite((20, 100), 0.01, ("HARP", "CMA-ES", "Py-BOBYQA")),
    "cutest 10%": Suite((20, 100), 0.1, ("HARP", "CMA-ES", "Py-BOBYQA")),
}


def measure(problem: Problem, method: str, suite: Suite, seed: int) -> Run:
    """The lowest true loss queried, whenever it falls, and that of the point recommended."""
    unit, rng, queries = len(problem.start) + 1, np.random.default_rng(seed), 0
    problem = replace(problem, budget=suite.budgets[-1] * unit)
    curve, best, found = [(0.0, problem.loss(problem.start, None))], (math.inf, None), None

    def f(x: Array) -> float:
        nonlocal queries, best
        if queries == problem.budget:
            raise Finished
        queries += 1
        loss = problem.loss(x, None)
        inside = problem.bounds is None or np.allclose(x, x.clip(*problem.bounds), 1e-12, 1e-12)
        if loss < curve[-1][1] and inside:
            curve.append((queries / unit, loss))
        loss *= 1 + suite.noise * rng.normal()
        best = (loss, x.copy()) if loss < best[0] else best
        return loss

    # A peer that breaks down keeps what it had reached.
    failures = Finished if method == "HARP" else Exception
    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(failures):
            found = SOLVERS[method](f, problem, seed)
        found = best[1] if found is None else found
        return {"curve": curve, "returned": problem.loss(found, None)}


def solved_at(run: Run, goal: float) -> float:
    """The budget at which the run first queried a loss this low."""
    return next((budget for budget, loss in run["curve"] if loss <= goal), math.inf)


def goals(args: argparse.Namespace, suite: str) -> dict[str, float]:
    """The loss that counts as solving each problem."""
    if suite == "nist":
        # Lanczos1's certified residual of 1e-25 is rounding error.
        return {n: nist.load(args.nist, n).least * (1 + 1e-4) + 1e-20 for n in nist.NAMES}
    saved = [json.loads(path.read_text()) for path in args.out.glob("cutest*.json")]
    found = {}
    for name in cutest.NAMES:
        curves = [runs[name]["curve"] for runs in saved if name in runs]
        least = min(curve[-1][1] for curve in curves)
        found[name] = least + args.tolerance * (curves[0][0][1] - least)
    return found


def runs_of(args: argparse.Namespace, suite: str, method: str, seed: int) -> dict[str, Run]:
    """One run on each problem, from the cache where it has one."""

    def run(name: str) -> Run:
        problem = nist.load(args.nist, name) if suite == "nist" else cutest.load(name)
        return measure(problem, method, SUITES[suite], seed)

    names = (nist if suite == "nist" else cutest).NAMES
    return cached(args.out / f"{suite} - {method} - {seed}.json", names, run, args.again)


def report(suite: str, results: dict[str, list[dict[str, Run]]], goal: Any, axes: Any) -> None:
    """Print the mean count over seeds at each budget, and draw it for all budgets."""
    budgets = SUITES[suite].budgets
    heads = " | ".join(f"{budget}(d+1)" for budget in budgets)
    print(f"\n| {suite}, of {len(goal)} | {heads} | returned |\n|{' --- |' * (len(budgets) + 2)}")
    for method, seeds in results.items():
        times = np.array([solved_at(runs[n], goal[n]) for runs in seeds for n in goal])
        counts = [(times <= budget).sum() for budget in budgets]
        counts.append(sum(runs[n]["returned"] <= goal[n] for runs in seeds for n in goal))
        print(f"| {method} | {' | '.join(f'{count / len(seeds):.1f}' for count in counts)} |")
        grid = np.geomspace(1, budgets[-1], 200)
        shares = (times <= grid[:, None]).mean(1)
        axes.semilogx(grid, shares, f"C{list(SOLVERS).index(method)}", label=method)
    axes.set(title=suite, xlabel="queries / (d + 1)", ylabel="share solved", ylim=(0, 1))
    axes.legend(fontsize="small", loc="upper left")


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's 27 .dat files")
    parser.add_argument("--suites", nargs="+", choices=SUITES)
    parser.add_argument("--methods", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tolerance", type=float, default=1e-3)
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("outputs/profiles"))
    args = parser.parse_args()
    suites = args.suites or [suite for suite in SUITES if suite != "nist" or args.nist]
    if "nist" in suites and not args.nist:
        parser.error("the nist suite needs --nist FOLDER")
    torch.set_num_threads(1)
    results: dict[str, dict[str, Any]] = {suite: {} for suite in suites}
    for suite in suites:
        for method in (m for m in SUITES[suite].methods if m in args.methods):
            seeds = range(args.seeds if SUITES[suite].noise or method == "HARP" else 1)
            results[suite][method] = [runs_of(args, suite, method, seed) for seed in seeds]
    figure = Figure(figsize=(3.6 * len(suites), 3.4), layout="constrained")
    for index, suite in enumerate(suites):
        axes = figure.add_subplot(1, len(suites), index + 1)
        report(suite, results[suite], goals(args, suite), axes)
    figure.savefig(args.out / "profiles.png", dpi=90)


if __name__ == "__main__":
    main()
