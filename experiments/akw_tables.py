"""Tables 3, 5 and 6 of Chen, Lai, Li and Zhang. Gains and burn-in are inferred."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from torch_zo.directions import Coordinate, Gaussian, Sphere

from .akw_replicates import Replicates, Settings
from .regressions import Stream

_DIRECTIONS = {
    "I": Coordinate(),
    "I, WOR": Coordinate(replace=False),
    "S": Sphere(),
    "G": Gaussian(),
}
# The first gain times τ = d(1 + d/m), which for the linear model is 0.4 of the stability limit.
_FIRST_GAIN = {"linear": 0.4, "logistic": 2.0}
# The paper's κ₁ is any number below the least eigenvalue; these are about half of it.
_FLOOR = {"linear": 0.8, "logistic": 0.05}


class Row(NamedTuple):
    """One set-up, and the paper's plug-in and random-scaling coverage."""

    model: str
    size: int
    correlation: float
    directions: str
    samples: int
    paper: tuple[float, ...]


def _rows(setups: Any, figures: str) -> list[Row]:
    papers = [tuple(map(float, pair.split("/"))) for pair in figures.split()]
    return [Row._make((*setup, paper)) for setup, paper in zip(setups, papers, strict=True)]


_SIZES, _CORRELATIONS = (5, 20, 100), (0.0, 0.2)
TABLES = {
    "3": _rows(
        itertools.product(_FIRST_GAIN, _SIZES, _CORRELATIONS, "I", [1]),
        "94.5/94.6 94.3/94.9 93.2/90.4 91.9/90.1 93.1/75.0 93.3/74.4 "
        "94.3/93.6 94.4/93.6 94.2/89.6 93.8/89.5 96.7/70.2 96.1/69.5",
    ),
    "5": _rows(
        itertools.product(["logistic"], _SIZES, [0.0], "SG", [1]), "94.0 94.1 94.4 94.3 96.1 96.1"
    ),
    "6": _rows(
        [
            ("logistic", 100, correlation, kind, samples)
            for samples in (10, 100)
            for correlation in _CORRELATIONS
            for kind in ("I, WOR", "I", "S")
        ],
        "95.5 95.5 95.5 94.0 94.3 94.4 94.6 94.6 94.6 94.9 94.9 95.0",
    ),
}


def settings(row: Row, steps: int) -> Settings:
    """The gain holds for about 2τ steps, and 4τ are left out, or half as many as are kept."""
    span = row.size * (1 + row.size / row.samples)
    lr = _FIRST_GAIN[row.model] / span * (1 + 2 * span) ** 0.5
    burn_in, directions = min(round(4 * span), steps // 2), _DIRECTIONS[row.directions]
    return Settings(lr, 2 * span, 0.01, burn_in, row.samples, directions, _FLOOR[row.model])


def measure(row: Row, steps: int, runs: int) -> Any:
    """For each run: the error, then coverage and length for the plug-in and random scaling."""
    streams = [Stream(row.model, row.size, row.correlation, seed) for seed in range(runs)]
    replicates = Replicates(streams, settings(row, steps))
    replicates.run(steps)
    errors = np.abs(replicates.average - replicates.truth)
    figures = [np.linalg.norm(errors, axis=1)]
    for half in replicates.half_lengths():
        figures += [100 * (errors < half).mean(1), 2 * half.mean(1) * steps**0.5]
    return np.stack(figures, 1)
