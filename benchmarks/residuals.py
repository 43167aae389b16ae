"""`least_squares` beside DFO-LS and `minimize`, all untuned, on NIST's regressions and a network.

    python -m benchmarks.residuals --nist FOLDER [--seeds 3] [--again]

Each gets 10(d + 1) calls. The noise multiplies each residual by 1 + 0.01·N(0, 1), and DFO-LS runs
with and without being told of it. Runs are cached in --out.
"""

import argparse
import contextlib
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch

import torch_zo as zo

from . import nist
from .oracle import Finished
from .problems import Array, Problem
from .runs import Run, cached, print_row

Residuals = Callable[[Array], Array]
_BUDGET, _NOISES, _TOLERANCES = 10, (0.0, 0.01), (1e-3, 1e-5)


def _ours(residuals: Residuals, start: Array, budget: int, seed: int) -> None:
    zo.least_squares(
        lambda x: residuals(x.numpy()), start, budget=budget, seed=seed, progress=False
    )


def _summed(residuals: Residuals, start: Array, budget: int, seed: int) -> None:
    def loss(x: torch.Tensor) -> float:
        return float(np.square(residuals(x.numpy())).sum())

    zo.minimize(loss, start, budget=budget, seed=seed, progress=False)


def _dfols(noisy: bool, residuals: Residuals, start: Array, budget: int, seed: int) -> None:
    import dfols

    def finite(x: Array) -> Array:
        """It loops without end on an overflow."""
        return np.nan_to_num(residuals(x), nan=1e30).clip(-1e30, 1e30)

    np.random.seed(seed)
    with contextlib.suppress(Exception):  # A peer that breaks down keeps what it had reached.
        dfols.solve(finite, start, maxfun=budget, rhoend=1e-12, objfun_has_noise=noisy)


def _dfols_scaled(residuals: Residuals, start: Array, budget: int, seed: int) -> None:
    sizes = np.where(start, abs(start), 1)
    _dfols(False, lambda x: residuals(sizes * x), start / sizes, budget, seed)


METHODS: dict[str, Callable[[Residuals, Array, int, int], None]] = {
    "least_squares": _ours,
    "DFO-LS": partial(_dfols, False),
    "DFO-LS for noise": partial(_dfols, True),
    "DFO-LS, rescaled": _dfols_scaled,
    "minimize": _summed,
}


def network(seed: int) -> Problem:
    """A tanh network of 151 weights, from torch's first ones, on a smooth function of 4 inputs."""
    torch.manual_seed(seed)
    layers = torch.nn.Linear(4, 25), torch.nn.Tanh(), torch.nn.Linear(25, 1)
    model, inputs = torch.nn.Sequential(*layers).double(), torch.randn(300, 4).double()
    targets = inputs[:, 0].sin() * inputs[:, 1] + inputs[:, 2:].square().sum(1).sqrt()

    @torch.no_grad()
    def residuals(x: Array) -> Array:
        torch.nn.utils.vector_to_parameters(torch.tensor(x), model.parameters())
        return (model(inputs)[:, 0] - targets).numpy()

    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    return Problem(lambda x, _: np.square(residuals(x)).sum(), start, 0, residuals=residuals)


def measure(problem: Problem, method: str, noise: float, seed: int) -> Run:
    """The lowest noise-free loss queried, and the first one."""
    budget, rng, losses = (
        _BUDGET * (len(problem.start) + 1),
        np.random.default_rng(seed),
        list[float](),
    )

    def observed(x: Array) -> Array:
        assert problem.residuals is not None
        if len(losses) == budget:
            raise Finished
        values = problem.residuals(x)
        losses.append(float(np.nan_to_num(values @ values, nan=math.inf)))
        return values * (1 + noise * rng.normal(size=len(values)))

    with warnings.catch_warnings(action="ignore"):
        METHODS[method](observed, problem.start.copy(), budget, seed)
    return {"first": losses[0], "lowest": min(losses), "least": problem.least}


def counts(runs: list[Run]) -> list[int]:
    """Those within each tolerance of the whole fall, and within 1e-4 of the certified loss."""
    excess, fall, least = np.array(
        [[run["lowest"] - run["least"], run["first"] - run["least"], run["least"]] for run in runs]
    ).T
    goals = [*(tolerance * fall for tolerance in _TOLERANCES), 1e-4 * least + 1e-20]
    return [int((excess <= goal).sum()) for goal in goals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, required=True, help="the folder of NIST's .dat files")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("outputs/residuals"))
    args = parser.parse_args()
    torch.set_num_threads(1)

    def run(method: str, noise: float, seed: int, name: str) -> Run:
        problem = network(seed) if name == "network" else nist.load(args.nist, name)
        return measure(problem, method, noise, seed)

    heads = [*(f"{tolerance:g}" for tolerance in _TOLERANCES), "Certified", "Network"]
    print_row(["Noise", "Method", *heads], head=True)
    for noise in _NOISES:
        for method in args.methods:
            fits, networks = list[Run](), list[float]()
            for seed in range(args.seeds):
                path = args.out / f"{noise} - {method} - {seed}.json"
                names = [*nist.NAMES, "network"]
                *runs, last = cached(
                    path, names, partial(run, method, noise, seed), args.again
                ).values()
                fits, networks = fits + runs, [*networks, last["lowest"] / last["first"]]
            means = [f"{count / args.seeds:.1f}" for count in counts(fits)]
            print_row([f"{noise:.0%}", method, *means, f"{median(networks):.1e}"])


if __name__ == "__main__":
    main()
