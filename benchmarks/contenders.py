"""Each optimizer, ours and the peers, as a function that runs until its oracle stops it."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_zo as zo

from .oracle import Finished, Oracle


class Contender(NamedTuple):
    """`run(oracle, seed, setting)`, its settings, and the largest size that it is run at."""

    run: Callable[[Oracle, int, Any], None]
    grid: tuple[Any, ...] = (None,)
    largest: int = 10**9
    in_noise: tuple[Any, ...] = ()  # further settings to try under independent noise


def ours(name: str, oracle: Oracle, seed: int, _: Any = None, **options: Any) -> None:
    x = torch.tensor(oracle.problem.start, requires_grad=True)
    view, opt = x.detach().numpy(), getattr(zo, name)([x], seed=seed, **options)
    while True:
        opt.step(lambda: oracle(view))
        oracle.iterate(view)


def _cma(oracle: Oracle, seed: int, setting: tuple[float, int | None]) -> None:
    import cma

    start, (sigma, population) = oracle.problem.start, setting
    options = {"seed": seed + 1, "verbose": -9, "CMA_diagonal": len(start) > 500}
    search = cma.CMAEvolutionStrategy(start, sigma, options | {"popsize": population})
    while search.sigma * max(search.stds) > 1e-200:
        points = search.ask()
        search.tell(points, [oracle(x) for x in points])
        oracle.iterate(search.mean)


def _restarted(oracle: Oracle, seed: int, _: Any) -> None:
    options: dict[str, Any] = {"budget": oracle.problem.budget, "seed": seed, "progress": False}
    zo.minimize(lambda x: oracle(x.numpy()), oracle.problem.start, restarts=True, **options)


def _ipop(oracle: Oracle, seed: int, sigma: float) -> None:
    import cma

    options = {"seed": seed + 1, "verbose": -9, "verb_log": 0}
    cma.fmin2(oracle, oracle.problem.start, sigma, options, restarts=9)


def _qiskit(second_order: bool, oracle: Oracle, seed: int, setting: Any) -> None:
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.optimizers.spsa import powerseries
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed

    def report(_: int, x: Any, *__: Any) -> bool:
        oracle.iterate(x)
        return False

    # Its callback costs a query an iteration, and the termination checker none.
    options: dict[str, Any] = {"second_order": second_order, "termination_checker": report}
    if setting is not None:
        gain, size = setting
        options["learning_rate"] = partial(powerseries, gain, 0.602, oracle.problem.budget // 40)
        options["perturbation"] = partial(powerseries, size, 0.101)
    SPSA(10**9, **options).minimize(oracle, oracle.problem.start)


def _torchzero(oracle: Oracle, seed: int, setting: tuple[float, float]) -> None:
    import torchzero as tz

    x = torch.tensor(oracle.problem.start, requires_grad=True)
    opt = tz.Optimizer([x], tz.m.SPSA(h=setting[1], seed=seed), tz.m.LR(setting[0]))
    while x.isfinite().all():
        opt.step(lambda *_, **__: torch.tensor(oracle(x.detach().numpy()), dtype=x.dtype))
        oracle.iterate(x.detach().numpy())


def _nevergrad(name: str, oracle: Oracle, seed: int, sigma: float) -> None:
    import nevergrad as ng

    np.random.seed(seed)
    space = ng.p.Array(init=oracle.problem.start).set_mutation(sigma=sigma)
    space.random_state = np.random.RandomState(seed)
    space.function.deterministic = oracle.exact
    opt = ng.optimizers.registry[name](space, budget=oracle.problem.budget)
    while True:
        for _ in range(20):
            candidate = opt.ask()
            opt.tell(candidate, oracle(candidate.value))
        oracle.iterate(oracle.point if oracle.exact else opt.provide_recommendation().value)


def _bfgs(oracle: Oracle, seed: int, difference: float | None) -> None:
    from scipy.optimize import minimize

    options = {"gtol": 0.0, **({"eps": difference} if difference else {})}
    while True:  # It gives up when its line search fails, so start it again from there.
        found = minimize(
            oracle, oracle.point, method="BFGS", callback=oracle.iterate, options=options
        )
        oracle.iterate(found.x)


_SIGMAS = (0.03, 0.3, 2.0)
_GAINS = [10.0**k for k in range(-6, 2)]
PEERS = {
    "CMA-ES": Contender(
        _cma, tuple(product(_SIGMAS, [None])), in_noise=tuple(product(_SIGMAS[1:], (40, 160)))
    ),
    "SciPy BFGS": Contender(_bfgs, (None, 1e-4, 1e-1)),
    "Qiskit SPSA": Contender(
        partial(_qiskit, False),
        (None, *product(_GAINS, [0.2])),
        in_noise=tuple(product(_GAINS[2:], (1.0, 5.0))),
    ),
    "Qiskit 2SPSA": Contender(partial(_qiskit, True), (None, *product(_GAINS[4:7], [0.2])), 67),
    "torchzero SPSA": Contender(_torchzero, tuple((10.0**k, 0.1) for k in range(-8, 0))),
    "NGOpt": Contender(partial(_nevergrad, "NGOpt"), _SIGMAS[1:], 67),
    "TBPSA": Contender(partial(_nevergrad, "TBPSA"), _SIGMAS[1:], 67),
}
OURS = {
    name: Contender(partial(ours, name))
    for name in (
        "HARP",
        "SteinNewton",
        "ZOSGD",
        "ZOAdaMM",
        "AKW",
        "KWNewton",
        "SPSA2",
        "GeneralizedNewton",
        "CubicNewton",
    )
}
ALL = {
    **OURS,
    **{f"HARP {h}": Contender(partial(ours, "HARP", hessian=h)) for h in ("diagonal", "lowrank")},
    "HARP, restarts": Contender(_restarted),
    "CMA-ES, restarts": Contender(_ipop, (2.0,)),
    **PEERS,
}


def run(contender: Contender, oracle: Oracle, seed: int, setting: Any) -> Oracle:
    """Run to the end. An optimizer that breaks down numerically keeps what it had reached."""
    failures = Finished, ArithmeticError, np.linalg.LinAlgError
    with warnings.catch_warnings(), contextlib.suppress(*failures):
        warnings.simplefilter("ignore")
        try:
            contender.run(oracle, seed, setting)
        except (ValueError, AssertionError):
            if contender not in PEERS.values():
                raise
    if not oracle.exact:
        oracle.record()
    return oracle
