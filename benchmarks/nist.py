"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, from both starts."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval

from .problems import Array, Problem


def _peaks(b: Array, x: Array) -> Array:
    peaks = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cycles(b: Array, x: Array) -> Array:
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _rational(b: Array, x: Array) -> Array:
    split = len(b) // 2 + 1
    return polyval(x, b[:split]) / (1 + x * polyval(x, b[split:]))


_MODELS: dict[str, Callable[[Array, Array], Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in _MODELS.items() for name in names.split()}
NAMES = [f"{name}-{start}" for name in MODELS for start in (1, 2)]


def load(folder: Path, name: str) -> Problem:
    """The residual sum of squares of one of `NAMES`. Its `least` is the certified one."""
    name, start = name.split("-")
    lines = (folder / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:] for line in lines if re.match(r"\s*b\d+ =", line)], float)
    (least,) = (float(line.split()[-1]) for line in lines if line.startswith("Residual Sum"))
    data = np.loadtxt(lines[60:]).T
    x, y = data[1:].squeeze(), np.log(data[0]) if name == "Nelson" else data[0]

    def residuals(b: Array) -> Array:
        return MODELS[name](b, x) - y

    def loss(b: Array, _: Array) -> float:
        return float(np.square(residuals(b)).sum())

    np.testing.assert_allclose(loss(table[:, 2], None), least, rtol=1e-8, atol=1e-20)
    budget = 500 * (len(table) + 1)
    return Problem(loss, table[:, int(start) - 1], budget, least, residuals=residuals)
