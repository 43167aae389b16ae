"""Chen, Lai, Li and Zhang, tables 3, 5 and 6, and the coverage of our defaults.

Coverage is the share of per-coordinate 95% intervals that hold the truth. Lengths are multiplied
by √n, as in the paper. It gives no η₀ or h₀, so both are calibrated.
"""

import itertools
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

import torch_zo as zo

from . import common


class Row(NamedTuple):
    """One set-up, with the paper's plug-in and random-scaling coverage."""

    model: str
    size: int
    correlation: float
    directions: str | None
    samples: int | None
    paper: str


def _rows(setups: Any, figures: str) -> list[Row]:
    return [Row(*setup, paper) for setup, paper in zip(setups, figures.split(), strict=True)]  # type: ignore[call-arg]


_MODELS, _SIZES, _CORRELATIONS = ("linear", "logistic"), (5, 20, 100), (0.0, 0.2)
TABLES = {
    "defaults": _rows(itertools.product(_MODELS, (5, 20), [0.0], [None], [None]), "– – – –"),
    "3": _rows(
        itertools.product(_MODELS, _SIZES, _CORRELATIONS, "I", [1]),
        "94.5/94.6 94.3/94.9 93.2/90.4 91.9/90.1 93.1/75.0 93.3/74.4 "
        "94.3/93.6 94.4/93.6 94.2/89.6 93.8/89.5 96.7/70.2 96.1/69.5",
    ),
    "5": _rows(
        itertools.product(["logistic"], _SIZES, [0.0], "SG", [1]), "94.0 94.1 94.4 94.3 96.1 96.1"
    ),
    "6": _rows(
        [
            ("logistic", 100, c, kind, m)
            for m in (10, 100)
            for c in _CORRELATIONS
            for kind in ("I, WOR", "I", "S")
        ],
        "95.5 95.5 95.5 94.0 94.3 94.4 94.6 94.6 94.6 94.9 94.9 95.0",
    ),
}
_DIRECTIONS: dict[str | None, Any] = {
    None: None,
    "I": "coordinate",
    "I, WOR": zo.directions.Coordinate(replace=False),
    "S": "sphere",
    "G": "gaussian",
}


def _losses(model: str, x: Any, y: float, thetas: torch.Tensor) -> Any:
    scores = thetas.numpy() @ x
    return (y - scores) ** 2 if model == "linear" else np.logaddexp(0, -y * scores)


def replicate(row: Row, steps: int, seed: int) -> list[float]:
    """The error, then coverage and length for the plug-in and for random scaling."""
    rng = np.random.default_rng([seed, row.size])
    truth = rng.normal(size=row.size)
    truth /= np.linalg.norm(truth)
    inputs = (1 - row.correlation) ** 0.5 * rng.normal(size=(steps, row.size))
    inputs += row.correlation**0.5 * rng.normal(size=(steps, 1))
    targets = inputs @ truth + 0.2 * rng.normal(size=steps)
    if row.model == "logistic":
        targets = np.sign(inputs @ truth + rng.logistic(size=steps))
    theta = torch.zeros(row.size, dtype=torch.float64, requires_grad=True)
    options = {"directions": _DIRECTIONS[row.directions], "samples": row.samples}
    if row.size > 20:  # Three coordinates a step would leave most entries barely sampled.
        options["hessian_block"] = 20
    if row.directions:  # The paper's κ₁ is any number below the least eigenvalue; take about half.
        options["eigenvalue_floor"] = 0.8 if row.model == "linear" else 0.07
    opt = zo.AKW([theta], inference="plugin", seed=seed, **options)
    for x, y in zip(inputs, targets):
        opt.step(zo.Batched(partial(_losses, row.model, x, y), 256))
    figures = [float(np.linalg.norm(opt.average()[0].numpy() - truth))]
    for method in ("plugin", "random_scaling"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            low, high = (side.numpy() for side in opt.confidence_interval(method=method))
        figures += [
            100 * ((low < truth) & (truth < high)).mean(),
            (high - low).mean() * opt.observations**0.5,
        ]
    return figures


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, 0)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--steps", type=int, default=2000, help="100,000 in the paper")
    parser.add_argument(
        "--intervals", type=int, default=20, help="sets the replicates, if not given"
    )
    args = parser.parse_args(argv)
    for table in args.tables:
        print(
            f"\n| {table} | d | ρ | directions | m | runs | error | plug-in | length "
            "| random scaling | length | paper |"
        )
        print(f"|{' --- |' * 12}")
        for row in TABLES[table]:
            runs = 1 if args.quick else args.replicates or -(-args.intervals // row.size)
            seeds = tqdm(range(runs), desc=f"{row.model} {row.size}", leave=False)
            error, *rest = np.mean(
                [replicate(row, 20 if args.quick else args.steps, s) for s in seeds], 0
            )
            cells = [
                row.model,
                row.size,
                row.correlation,
                row.directions or "–",
                row.samples or "–",
                runs,
                f"{error:.3f}",
            ]
            for covered, length in (rest[:2], rest[2:]):
                spread = (covered * (100 - covered) / (runs * row.size)) ** 0.5
                cells += [f"{covered:.1f} ± {spread:.1f}", f"{length:.2f}"]
            print(f"| {' | '.join(map(str, cells))} | {row.paper} |", flush=True)


if __name__ == "__main__":
    main()
