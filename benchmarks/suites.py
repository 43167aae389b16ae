"""Public problems in the forms that the untuned rules are meant for: exact, noisy, and on batches.

Each suite maps a problem's name to a function that builds it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from . import cutest, nist
from .problems import Array, Problem

Suite = dict[str, Callable[[], Problem]]
# An instance that benchmarks.bbob does not use.
_INSTANCE = 71
_ROW_LOSSES: dict[str, Callable[[Array], Array]] = {
    "squared": np.square,
    "absolute": np.abs,
    "hinge": lambda residuals: np.maximum(np.abs(residuals) - 0.5, 0),
}


@cache
def exact_cutest(name: str) -> Problem:
    """With the least loss that SciPy's solvers find on a generous budget."""
    from .solvers import SOLVERS

    problem = cutest.load(name)
    unit, losses = len(problem.start) + 1, []

    def f(x: Array) -> float:
        losses.append(problem.loss(x, None))
        return losses[-1]

    for method in ("BFGS", "Nelder-Mead"):
        SOLVERS[method](f, replace(problem, budget=300 * unit), 0)
    return replace(problem, budget=100 * unit, least=float(np.nanmin(losses)))


def _noisy_cutest(name: str) -> Problem:
    problem = exact_cutest(name)

    def loss(x: Array, rows: Array) -> float:
        return problem.loss(x, None) * (1 if rows is None else 1 + 0.03 * np.random.normal())

    return replace(problem, loss=loss, rows=1, batch=1)


def _hidden_bounds(name: str) -> Problem:
    """The bounds are not given, and the loss is NaN outside them."""
    problem = exact_cutest(name)
    assert problem.bounds is not None
    given, free = problem.bounds, np.less(*problem.bounds)
    low, high = np.where(free, given[0], -np.inf), np.where(free, given[1], np.inf)

    def loss(x: Array, _: Array) -> float:
        inside = ((low <= x) & (x <= high)).all()
        return problem.loss(x.clip(*given), None) if inside else math.nan

    return replace(problem, loss=loss, bounds=None)


def _nist(folder: Path, name: str) -> Problem:
    problem = nist.load(folder, name)
    return replace(problem, budget=150 * (len(problem.start) + 1))


def _bbob(function: int, size: int, per_element: int) -> Problem:
    from cocoex import BareProblem

    bare = BareProblem("bbob", function, size, _INSTANCE)
    start = np.random.default_rng(function).uniform(-4, 4, size)
    return Problem(lambda x, _: float(bare(x)), start, per_element * size, bare.best_value())


def _rounded_bbob(function: int) -> Problem:
    """The parameters are rounded before use, as quantized ones are."""
    problem = _bbob(function, 5, 300)
    return replace(problem, loss=lambda x, _: problem.loss(np.round(32 * x) / 32, None))


def _saturating_bbob(function: int) -> Problem:
    """Squashed into [0, 1) and noisy, as a success rate is."""
    problem = _bbob(function, 5, 300)
    first = problem.loss(problem.start, None) - problem.least

    def loss(x: Array, rows: Array) -> float:
        excess = (problem.loss(x, None) - problem.least) / first
        return 1 - 1 / (1 + excess) + (0 if rows is None else 0.03 * np.random.normal())

    return replace(problem, loss=loss, least=0.0, rows=1, batch=1)


def _noisy_bbob(function: int, size: int) -> Problem:
    from cma import bbobbenchmarks

    bare, least = bbobbenchmarks.instantiate(function, _INSTANCE)
    start = np.random.default_rng(function).uniform(-4, 4, size)

    def loss(x: Array, rows: Array) -> float:
        return float(bare._evalfull(x)[rows is None]) - least

    return Problem(loss, start, 300 * size, rows=1, batch=1)


def _regression(data: str, kind: str, batch: int) -> Problem:
    """A linear fit to one of statsmodels' data sets, with standardized columns."""
    from scipy.optimize import linprog, minimize
    from statsmodels import datasets

    table = getattr(datasets, data).load_pandas()
    inputs, target = (np.asarray(each, float)[:1000] for each in (table.exog, table.endog))
    inputs = (inputs - inputs.mean(0)) / (inputs.std(0) + 1e-9)
    design, target = np.column_stack([inputs, np.ones(len(target))]), target / target.std()

    def loss(x: Array, rows: Array) -> float:
        rows = slice(None) if rows is None else rows
        residuals = design[rows] @ x - target[rows]
        return float(abs(residuals).max() if kind == "max" else _ROW_LOSSES[kind](residuals).mean())

    least = minimize(loss, np.linalg.lstsq(design, target)[0], (None,)).fun
    if kind == "max":  # BFGS stops on a ridge, and this is a linear program.
        sides = np.column_stack([np.vstack([design, -design]), -np.ones(2 * len(target))])
        least = linprog(
            np.eye(len(sides.T))[-1], sides, [*target, *-target], bounds=(None, None)
        ).fun
    return Problem(loss, np.ones(design.shape[1]), 2000, least, len(target), batch)


def suites(nist_folder: Path) -> dict[str, Suite]:
    """Where a problem has a `batch`, `loss(x, None)` is its true loss."""
    names, sets = cutest.NAMES, ("anes96", "fair", "randhie", "statecrime", "scotland")
    more = "ccard", "committee", "cpunish", "longley", "spector", "stackloss", "heart"
    bounded = [name for name in names if cutest.load(name).bounds is not None]
    fits = [(data, kind) for data in sets for kind in _ROW_LOSSES]
    return {
        "cutest": {name: partial(exact_cutest, name) for name in names[1::2]},
        "noisy cutest": {name: partial(_noisy_cutest, name) for name in names[1::2]},
        "hidden bounds": {name: partial(_hidden_bounds, name) for name in bounded},
        "nist": {name: partial(_nist, nist_folder, name) for name in nist.NAMES},
        "bbob": {f"f{f}": partial(_bbob, f, 5, 500) for f in range(1, 25)},
        "noisy bbob": {f"f{f}": partial(_noisy_bbob, f, 5) for f in range(101, 131)},
        "bbob 40": {f"f{f}": partial(_bbob, f, 40, 150) for f in range(1, 25)},
        "fits": {f"{d}, {k}": partial(_regression, d, k, 0) for d, k in fits},
        "minimax fits": {data: partial(_regression, data, "max", 0) for data in sets + more},
        "rounded bbob": {f"f{f}": partial(_rounded_bbob, f) for f in range(1, 25)},
        "saturating bbob": {f"f{f}": partial(_saturating_bbob, f) for f in range(1, 25)},
        "batches": {
            f"{d}, {k}, {b}": partial(_regression, d, k, b) for d, k in fits for b in (1, 8)
        },
    }
