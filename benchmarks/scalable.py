"""`minimize` and its peers, all untuned, on CUTEst problems of 30 to 200 variables.

    python -m benchmarks.scalable [--sizes 30 40] [--again]

A problem is solved once the loss has fallen by all but 1e-3 of the most that any run achieved, in
50(d + 1) calls. Runs are cached in --out, so a second call measures only what is missing.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from . import cutest, profiles
from .problems import Array
from .runs import Run, cached, print_row

SIZES = 30, 40, 64, 100, 200
METHODS = "HARP", "NEWUOA or BOBYQA", "L-BFGS-B", "CMA-ES"
# Sparse problems whose first argument is the number of variables, one of each family.
_FREE = """
ARWHEAD BDQRTIC BROYDN3DLS BRYBND COSINE CURLY10 DIXON3DQ DQRTIC EDENSCH ENGVAL1 EXTROSNB FREUROTH
LIARWHD MOREBV NONCVXU2 NONDQUAR PENALTY1 SCHMVETT SPARSINE TQUARTIC TRIDIA VARDIM
"""
_BOUNDED = """
BIGGSB1 CHENHARK DIAGPQB EXPLIN GENROSEB MCCORMCK NCVXBQP1 NONSCOMP PENTDI QINGB QUDLIN SINEALI
"""
KINDS = {"no bounds": _FREE.split(), "bounds": _BOUNDED.split()}
SUITE = profiles.Suite((50,), 0.0, METHODS)
_TOLERANCE = 1e-3


def measure(method: str, size: int, name: str) -> Run:
    """One run, with the solver's own time for each call."""
    problem, spent = cutest.load(name, size), []

    def timed(x: Array, rows: Array) -> float:
        began = time.process_time()
        loss = problem.loss(x, rows)
        spent.append(time.process_time() - began)
        return loss

    began = time.process_time()
    run = profiles.measure(replace(problem, loss=timed), method, SUITE, 0)
    return run | {"seconds": time.process_time() - began - sum(spent), "calls": len(spent)}


def solved(results: dict[str, dict[str, Run]], name: str) -> dict[str, bool]:
    """By method."""
    ends = {method: runs[name]["curve"][-1][1] for method, runs in results.items()}
    first, least = next(iter(results.values()))[name]["curve"][0][1], min(ends.values())
    return {method: end <= least + _TOLERANCE * (first - least) for method, end in ends.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--again", action="store_true", help="remeasure HARP")
    parser.add_argument("--out", type=Path, default=Path("outputs/scalable"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    names = [name for kind in KINDS.values() for name in kind]
    print_row(["d", "Problems", *METHODS], head=True)
    for size in args.sizes:
        results: dict[str, Any] = {}
        for method in METHODS:
            path = args.out / f"{size} - {method}.json"
            again = args.again and method == "HARP"
            results[method] = cached(path, names, partial(measure, method, size), again)
        for kind, members in KINDS.items():
            counts = [sum(solved(results, name)[each] for name in members) for each in results]
            print_row([size, f"{len(members)} with {kind}", *counts])
        ours = results["HARP"].values()
        seconds, calls = (sum(run[key] for run in ours) for key in ("seconds", "calls"))
        print(f"HARP's own time at d = {size}: {1e3 * seconds / calls:.2f} ms a call")


if __name__ == "__main__":
    main()
