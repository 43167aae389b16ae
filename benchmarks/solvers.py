"""Solvers of a plain function, at their defaults. Each returns the point that it recommends."""

import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torch_zo as zo

from .problems import Array, Problem

Function = Callable[[Array], float]
_LONGEST_SECONDS = 180


def _limits(problem: Problem) -> tuple[Array, Array]:
    endless = np.full(len(problem.start), np.inf)
    return problem.bounds or (-endless, endless)


def _ours(f: Function, problem: Problem, seed: int) -> Array:
    options: dict[str, Any] = {"budget": problem.budget, "bounds": problem.bounds, "seed": seed}
    return zo.minimize(lambda x: f(x.numpy()), problem.start, progress=False, **options).x.numpy()


def _nlopt(f: Function, problem: Problem, seed: int) -> Array:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA if problem.bounds else nlopt.LN_NEWUOA, len(problem.start))
    solver.set_min_objective(lambda x, _: f(x))
    if problem.bounds:
        solver.set_lower_bounds(problem.bounds[0])
        solver.set_upper_bounds(problem.bounds[1])
    solver.set_maxeval(problem.budget)
    try:
        return solver.optimize(problem.start)
    except (nlopt.RoundoffLimited, nlopt.runtime_error):
        return None


def _watched(solve: Callable[..., Array], f: Function, problem: Problem, seed: int) -> Array:
    """In a process that is killed after three minutes, since BOBYQA can take hours."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def relayed(x: Array) -> float:
        theirs.send((False, x))
        return float(theirs.recv())

    child = context.Process(target=lambda: theirs.send((True, solve(relayed, problem, seed))))
    child.start()
    deadline = time.monotonic() + _LONGEST_SECONDS
    try:
        while (left := deadline - time.monotonic()) > 0 and ours.poll(left):
            finished, x = ours.recv()
            if finished:
                return x
            ours.send(f(x))
        return None
    finally:
        child.kill()
        child.join()


def _scipy(method: str, f: Function, problem: Problem, seed: int) -> Array:
    from scipy.optimize import Bounds, minimize

    method = "L-BFGS-B" if method == "BFGS" and problem.bounds else method
    # Tolerances are off, so that none stops short of its budget for being content.
    table: dict[str, dict[str, Any]] = {
        "COBYQA": {"maxfev": problem.budget, "final_tr_radius": 1e-12},
        "Nelder-Mead": {"maxfev": problem.budget, "xatol": 0, "fatol": 0, "adaptive": True},
        "BFGS": {"gtol": 0},
        "L-BFGS-B": {"gtol": 0, "ftol": 0, "maxfun": problem.budget},
    }
    options = table[method] | {"maxiter": problem.budget}
    bounds = Bounds(*problem.bounds) if problem.bounds else None
    return minimize(f, problem.start, method=method, bounds=bounds, options=options).x


def on_free_elements(solve: Callable[..., Array], f: Function, problem: Problem, seed: int) -> Any:
    """For solvers that refuse equal bounds."""
    low, high = _limits(problem)
    free = low < high

    def whole(part: Array) -> Array:
        point = problem.start.copy()
        point[free] = part
        return point

    box = low[free], high[free]
    return whole(solve(lambda x: f(whole(x)), problem.start[free], box, problem.budget, seed))


def cma_es(
    f: Function, start: Array, box: Any, budget: int, seed: int, population: int | None = None
) -> Array:
    """By default with the `cma` package's own population."""
    import cma

    stds = np.minimum(np.maximum(abs(start), 1), box[1] - box[0])
    options = {"seed": seed + 1, "verbose": -9, "CMA_stds": stds}
    options |= {"popsize": population} if population else {}
    bounded = {"bounds": list(box)} if np.isfinite(box).any() else {}
    search = cma.CMAEvolutionStrategy(start, 0.3, options | bounded)
    while search.countevals + search.popsize <= budget:
        points = search.ask()
        search.tell(points, np.nan_to_num([f(x) for x in points], nan=1e300).tolist())
    return search.result.xfavorite


def _pybobyqa(f: Function, start: Array, box: Any, budget: int, seed: int) -> Array:
    import pybobyqa

    np.random.seed(seed)
    radius = min(0.1 * max(abs(start).max(), 1), 0.49 * (box[1] - box[0]).min())
    options = {"maxfun": budget, "rhobeg": radius, "objfun_has_noise": True, "do_logging": False}
    return pybobyqa.solve(f, start, bounds=np.clip(box, -1e20, 1e20), **options).x


SOLVERS: dict[str, Callable[[Function, Problem, int], Array]] = {
    "HARP": _ours,
    "NEWUOA or BOBYQA": partial(_watched, _nlopt),
    **{name: partial(_scipy, name) for name in ("COBYQA", "Nelder-Mead", "BFGS", "L-BFGS-B")},
    "CMA-ES": partial(on_free_elements, cma_es),
    "Py-BOBYQA": partial(on_free_elements, _pybobyqa),
}
