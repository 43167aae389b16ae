"""`minimize(constraints=...)` beside SciPy's COBYLA and COBYQA, on CUTEst problems.

    python -m benchmarks.constrained [--again]

One call gives the loss and all constraints, linear ones too, at one point. A point solves a problem
if it violates no constraint or bound by more than 1e-6, and has come all but 1e-3 of the way from
the first loss to the least that any run achieved. Runs are cached in --out.
"""

import argparse
import contextlib
import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from torch_zo.integrations.scipy import minimize as harp

from . import cutest
from .oracle import Finished
from .problems import Array, Problem
from .profiles import solved_at
from .runs import Run, cached, print_row

# With up to 30 variables and 60 constraints: for each first four letters, the first name that can
# be traced.
_LISTED = """
ALJAZZAF ALLINITA ALSOTAME ANTWERP AVGASA BIGGSC4 BLOCKQP1 BLOWEYA BT10 BT11 BT12 BT13 BT1 BT2 BT3
BT4 BT5 BT6 BT7 BT8 BT9 BURKEHAN BYRDSPHR CAMSHAPE CANTILVR CATENARY CB2 CB3 CHACONN1 CONGIGMZ
COSHFUN CSFI1 CVXQP1 DEGENLPA DEMBO7 DEMYMALO DIPIGRI DISC2 DIXCHLNG DTOC3 EIGENA2 EIGMAXA ERRINBAR
EXPFITA EXTRASIM FCCU FERRISDC FLETCHER FLT GENHS28 GIGOMEZ1 GILBERT HAGER1 HAIFAS HALDMADS HANGING
HATFLDH HIMMELBK HONG HS100LNP HS111 HS12 HS13 HS14 HS15 HS16 HS17 HS18 HS19 HS20 HS21MOD HS22 HS23
HS24 HS268 HS27 HS28 HS29 HS30 HS31 HS32 HS33 HS34 HS35I HS36 HS37 HS39 HS40 HS41 HS42 HS43 HS44NEW
HS46 HS47 HS48 HS49 HS50 HS51 HS52 HS53 HS54 HS55 HS56 HS57 HS59 HS60 HS61 HS62 HS63 HS64 HS65 HS66
HS6 HS70 HS71 HS72 HS73 HS74 HS75 HS76I HS77 HS78 HS79 HS7 HS80 HS81 HS83 HS84 HS85 HS86 HS88 HS89
HS90 HS91 HS93 HS95 HS96 HS97 HS98 HS99 HS9 HUESmMOD JANNSON3 KIWCRESC LAUNCH LEWISPOL LIN LOOTSMA
LOTSCHD LSNNODOC LSQFIT LUKVLE10 MADSEN MAKELA1 MANNE MARATOS MATRIX2 MIFFLIN1 MINMAXBD MINPERM
MISTAKE MWRIGHT ODFITS OPTPRLOC ORTHRDS2 PENTAGON POLAK1 PORTFL1 READING1 RK23 ROBOT ROSENMMX S268
S316m322 S365MOD SCW1 SCW2 SIMPLLPA SINROSNB SNAKE SOSQP1 SPINOP SPIRAL SREADIN3 STANCMIN STNQP1
STREGNE SUPERSIM SVANBERG SYNTHES1 TAME TENBARS1 TRO3X3 TRUSPYR1 TRYmB TWOBARS WACHBIEG WOMFLET YAO
ZECEVIC2 ZY2
"""
NAMES = _LISTED.split()
BUDGETS = 20, 100
_FEASIBLE, _TOLERANCE = 1e-6, 1e-3
# SciPy's method, its name for the budget, and other options. Tolerances are tight, so that none
# stops short for being content.
METHODS: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "HARP": (harp, "maxfev", {"seed": 0}),
    "COBYLA": ("COBYLA", "maxiter", {"tol": 1e-10}),
    "COBYQA": ("COBYQA", "maxfev", {"final_tr_radius": 1e-10}),
}


def feasible_loss(problem: Problem, x: Array) -> float:
    """Infinity where a constraint or a bound is violated."""
    assert problem.constraints is not None
    function, low, high = problem.constraints
    values, inside = function(x), x if problem.bounds is None else x.clip(*problem.bounds)
    violation = np.abs(np.append(values - values.clip(low, high), x - inside)).max()
    return problem.loss(x, None) if violation <= _FEASIBLE else math.inf


def measure(method: str, name: str) -> Run:
    """The lowest feasible loss queried, whenever it falls, and that of the point returned."""
    problem, seen = cutest.load(name), set[bytes]()
    assert problem.constraints is not None
    unit, (solver, budget, options) = len(problem.start) + 1, METHODS[method]
    curve, returned = [(0.0, math.inf)], math.inf

    def counted(function: Any, x: Array) -> Any:
        if x.tobytes() not in seen:
            if len(seen) == BUDGETS[-1] * unit:
                raise Finished
            seen.add(x.tobytes())
            if (loss := feasible_loss(problem, x)) < curve[-1][1]:
                curve.append((len(seen) / unit, loss))
        return function(x)

    function, low, high = problem.constraints
    # A peer that breaks down keeps what it had reached.
    failures = Finished if method == "HARP" else Exception
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(failures):
        found = minimize(
            partial(counted, lambda x: problem.loss(x, None)),
            problem.start,
            method=solver,
            bounds=problem.bounds and Bounds(*problem.bounds),
            constraints=NonlinearConstraint(partial(counted, function), low, high),
            options={budget: BUDGETS[-1] * unit, **options},
        )
        returned = feasible_loss(problem, found.x)
    return {"curve": curve, "returned": returned, "first": problem.loss(problem.start, None)}


def goal(runs: list[Run]) -> float:
    """The loss that solves a problem. An infeasible start may lie below the least, or at it."""
    least = min(run["curve"][-1][1] for run in runs)
    slack = _TOLERANCE * abs(runs[0]["first"] - least) + _FEASIBLE * (1 + abs(least))
    return least + slack if least < math.inf else -math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--again", action="store_true", help="remeasure HARP")
    parser.add_argument("--out", type=Path, default=Path("outputs/constrained"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    results = {}
    for method in METHODS:
        path, again = args.out / f"{method}.json", args.again and method == "HARP"
        results[method] = cached(path, NAMES, partial(measure, method), again)
    goals = {name: goal([runs[name] for runs in results.values()]) for name in NAMES}
    print_row([f"Of {len(NAMES)}", *(f"{each}(d+1)" for each in BUDGETS), "Returned"], head=True)
    for method, runs in results.items():
        times = [solved_at(runs[name], goals[name]) for name in NAMES]
        counts = [sum(time <= budget for time in times) for budget in BUDGETS]
        print_row([method, *counts, sum(runs[name]["returned"] <= goals[name] for name in NAMES)])


if __name__ == "__main__":
    main()
