"""Test problems in NumPy, so that every optimizer pays the same for a query."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

Array = Any


@dataclass
class Problem:
    """`loss(x, rows)` is the loss on some data rows, or on all of them if `rows` is None."""

    loss: Callable[[Array, Array], float]
    start: Array
    budget: int
    least: float = 0.0
    rows: int = 0
    batch: int = 0  # minibatch noise: rows drawn anew for each iteration
    noise: float = 0.0  # independent noise: its standard deviation
    bounds: tuple[Array, Array] | None = None
    constraints: tuple[Callable[[Array], Array], Array, Array] | None = None  # and their limits
    residuals: Callable[[Array], Array] | None = None  # if the loss is the sum of their squares

    def relative(self, x: Array) -> float:
        """The noise-free loss above its minimum, as a share of that at the start."""
        return (self.loss(x, None) - self.least) / (self.loss(self.start, None) - self.least)

    def rescaled(self, losses: float, parameters: float) -> "Problem":
        """The same problem in other units."""
        return replace(
            self,
            loss=lambda x, rows: losses * self.loss(x / parameters, rows),
            start=self.start * parameters,
            least=self.least * losses,
            noise=self.noise * losses,
        )


def ellipsoid(rng: Any, size: int, condition: float, budget: int, rotated: bool = True) -> Problem:
    roots, optimum = np.geomspace(1, condition**0.5, size), rng.normal(size=size)
    if not rotated:
        return Problem(lambda x, _: _square(roots * (x - optimum)), np.zeros(size), budget)
    factor = roots[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0]
    return Problem(lambda x, _: _square(factor @ (x - optimum)), np.zeros(size), budget)


def spiked(rng: Any, size: int, rank: int, height: float, budget: int) -> Problem:
    """The identity plus a few steep directions."""
    spikes = height**0.5 * np.linalg.qr(rng.normal(size=(size, rank)))[0].T
    return Problem(lambda x, _: _square(x) + _square(spikes @ x), rng.normal(size=size), budget)


def rosenbrock(rng: Any, size: int, budget: int) -> Problem:
    def loss(x: Array, _: Array) -> float:
        return 100 * _square(x[1:] - x[:-1] ** 2) + _square(1 - x[:-1])

    return Problem(loss, 0.1 * rng.normal(size=size), budget)


def skewed_quartic(rng: Any, size: int, budget: int, box: float = 5.0) -> Problem:
    """Spall's function."""

    def loss(x: Array, _: Array) -> float:
        y = np.cumsum(x[::-1]) / size
        return float((y * y) @ (1 + y * (0.1 + 0.01 * y)))

    return Problem(loss, rng.uniform(-box, box, size), budget)


def regression(rng: Any, budget: int) -> Problem:
    """Least squares on Quinlan's Auto MPG, with columns from 1 to 5,000 left unscaled."""
    from mlxtend.data import autompg_data

    features, target = autompg_data()
    design = np.column_stack([features[:, :7], np.ones(len(target))])

    def loss(x: Array, rows: Array) -> float:
        rows = slice(None) if rows is None else rows
        return _square(design[rows] @ x - target[rows]) / len(target[rows])

    least = loss(np.linalg.lstsq(design, target)[0], None)
    return Problem(loss, np.zeros(8), budget, least, len(target))


def network(rng: Any, hidden: int, budget: int) -> Problem:
    """A tanh network with one hidden layer on Fisher's irises; the loss is measured from 0."""
    from mlxtend.data import iris_data

    features, labels = iris_data()
    inputs = np.column_stack([(features - features.mean(0)) / features.std(0), np.ones(150)])

    def loss(x: Array, rows: Array) -> float:
        rows = slice(None) if rows is None else rows
        layer = np.tanh(inputs[rows] @ x[: 5 * hidden].reshape(5, hidden))
        logits = layer @ x[5 * hidden : -3].reshape(hidden, 3) + x[-3:]
        chosen = logits[np.arange(len(logits)), labels[rows]]
        return float((np.logaddexp.reduce(logits, axis=1) - chosen).mean() + 1e-4 * (x @ x))

    start = rng.normal(size=8 * hidden + 3) * 0.4
    start[5 * hidden :] /= hidden**0.5
    return Problem(loss, start, budget, rows=150)


def _square(vector: Array) -> float:
    return float(vector @ vector)


def _with(make: Callable[[Any], Problem], **changes: Any) -> Callable[[Any], Problem]:
    return lambda rng: replace(make(rng), **changes)


def _ellipsoid(size: int, condition: float, budget: int, **more: Any) -> Callable[[Any], Problem]:
    return partial(ellipsoid, size=size, condition=condition, budget=budget, **more)


SUITES: dict[str, dict[str, Callable[[Any], Problem]]] = {
    "exact": {
        "ellipsoid 5, 1e6": _ellipsoid(5, 1e6, 3000),
        "ellipsoid 20, 1e2": _ellipsoid(20, 1e2, 6000),
        "ellipsoid 20, 1e4": _ellipsoid(20, 1e4, 12000),
        "ellipsoid 20, 1e6": _ellipsoid(20, 1e6, 16000),
        "ellipsoid 100, 1e6": _ellipsoid(100, 1e6, 300000),
        "Rosenbrock 20": partial(rosenbrock, size=20, budget=24000),
        "skewed quartic 20": partial(skewed_quartic, size=20, budget=8000),
        "regression 8": partial(regression, budget=6000),
    },
    "independent": {
        "ellipsoid 20, 1e2, σ 1": _with(_ellipsoid(20, 1e2, 6000), noise=1.0),
        "ellipsoid 10, 1e4, σ 1": _with(_ellipsoid(10, 1e4, 6000), noise=1.0),
        "Rosenbrock 5, σ 0.1": _with(partial(rosenbrock, size=5, budget=6000), noise=0.1),
        "skewed quartic 20, σ 0.32": _with(
            partial(skewed_quartic, size=20, budget=6000), noise=0.1**0.5
        ),
        "regression 8, σ 1": _with(partial(regression, budget=6000), noise=1.0),
        "network 67, σ 0.01": _with(partial(network, hidden=8, budget=6000), noise=0.01),
    },
    "data": {
        "network 67": partial(network, hidden=8, budget=6000),
        "network 67, batch 16": _with(partial(network, hidden=8, budget=6000), batch=16),
        "regression 8, batch 16": _with(partial(regression, budget=6000), batch=16),
    },
    "large": {
        "diagonal 1000, 1e4": _ellipsoid(1000, 1e4, 40000, rotated=False),
        "five spikes 1000, 1e4": partial(spiked, size=1000, rank=5, height=1e4, budget=40000),
        "ellipsoid 1000, 1e2": _ellipsoid(1000, 1e2, 20000),
        "network 1003": partial(network, hidden=125, budget=10000),
        "network 1003, batch 16": _with(partial(network, hidden=125, budget=10000), batch=16),
    },
}


def make(name: str, seed: int) -> Problem:
    """One instance of a named problem."""
    (factory,) = (suite[name] for suite in SUITES.values() if name in suite)
    return factory(np.random.default_rng(seed))
