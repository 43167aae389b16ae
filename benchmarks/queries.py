"""Our defaults against tuned peers, at equal queries.

    python -m benchmarks.queries [--suites exact independent data large] [--methods HARP CMA-ES]

A peer's setting is picked from its grid on one extra seed. Results are cached in --out, so a
second call measures only what is missing; --again remeasures the given methods.
"""

import argparse
import json
import math
import statistics
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import contenders, problems
from .oracle import Oracle

TARGET = 1e-8
_TUNING_SEED = 100


def score(curve: list[Any]) -> tuple[float, float]:
    """(final relative loss, queries), with all losses that reach the target counted alike."""
    queries, loss = curve[-1]
    return (TARGET, queries) if loss <= TARGET else (loss, math.inf)


def measure(suite: str, name: str, method: str, seeds: int, seconds: float) -> dict[str, Any]:
    contender = contenders.ALL[method]
    size = len(problems.make(name, 0).start)
    # Without noise NGOpt fits surrogates, at minutes a run once there are 20 parameters.
    if size > contender.largest or (method == "NGOpt" and suite != "independent" and size > 10):
        return {}

    def once(seed: int, setting: Any) -> Oracle:
        problem = problems.make(name, seed)
        if suite == "exact" and method.endswith(("SPSA", "ZOSGD")):  # Far from the target by then.
            problem.budget = min(problem.budget, 24000)
        limit = seconds * max(1, problem.budget / 6000)
        oracle = Oracle(problem, seed, TARGET if suite == "exact" else 0.0, limit)
        return contenders.run(contender, oracle, seed, setting)

    grid = contender.grid + (contender.in_noise if suite == "independent" else ())
    setting = grid[0]
    if len(grid) > 1:
        setting = min(grid, key=lambda each: score(once(_TUNING_SEED, each).curve))
    runs = [once(seed, setting) for seed in range(seeds)]
    curves = [run.curve[:: 1 + len(run.curve) // 200] + run.curve[-1:] for run in runs]
    return {"setting": setting, "curves": curves, "timed_out": any(run.timed_out for run in runs)}


def cell(suite: str, result: dict[str, Any]) -> str:
    """The median over seeds: queries to the target, or the loss in brackets if it is missed."""
    if not result:
        return "–"
    loss = statistics.median(curve[-1][1] for curve in result["curves"])
    queries = statistics.median(score(curve)[1] for curve in result["curves"])
    text = f"{loss:.1e}"
    if suite == "exact":
        text = f"{queries:,.0f}" if queries < math.inf else f"({loss:.0e})"
    return text + "†" * result["timed_out"]


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    figure = Figure(figsize=(16, 3.2 * math.ceil(len(results) / 4)), layout="constrained")
    for index, (name, row) in enumerate(results.items()):
        axes = figure.add_subplot(math.ceil(len(results) / 4), 4, index + 1, title=name)
        for colour, (method, result) in enumerate(row.items()):
            if result:
                grid = np.geomspace(10, max(11, *(c[-1][0] for c in result["curves"])), 100)
                curves = [
                    np.array(c)[np.searchsorted([q for q, _ in c], grid, "right") - 1, 1]
                    for c in result["curves"]
                ]
                axes.loglog(grid, np.median(curves, 0).clip(1e-9, 10), f"C{colour}", label=method)
        axes.set(xlabel="queries", ylabel="relative loss")
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--suites", nargs="+", choices=problems.SUITES, default=list(problems.SUITES)
    )
    parser.add_argument(
        "--methods", nargs="+", choices=contenders.ALL, default=["HARP", *contenders.PEERS]
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--seconds", type=float, default=5, help="CPU limit for 6,000 queries; † marks it"
    )
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("outputs/queries"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    for suite in args.suites:
        results: dict[str, dict[str, Any]] = {name: {} for name in problems.SUITES[suite]}
        for name, method in tqdm([(n, m) for n in results for m in args.methods], desc=suite):
            path = args.out / f"{name} - {method} - {args.seeds}.json"
            if args.again or not path.exists():
                path.write_text(json.dumps(measure(suite, name, method, args.seeds, args.seconds)))
            results[name][method] = json.loads(path.read_text())
        print(f"\n| {suite} | {' | '.join(args.methods)} |\n|{' --- |' * (len(args.methods) + 1)}")
        for name, row in results.items():
            print(f"| {name} | {' | '.join(cell(suite, result) for result in row.values())} |")
        plot(results, args.out / f"{suite}.png")


if __name__ == "__main__":
    main()
