"""Regressions with a known truth, whose loss depends on θ through one score xᵀθ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .common import Array

_NOISE, _QUANTILE = 0.2, 0.75
_NORMAL_QUANTILE = 0.6744897501960817


class Model(NamedTuple):
    """How targets follow from the true scores, and the loss of a score given its target."""

    targets: Callable[[Any, Array], Array]
    loss: Callable[[Array, Array], Array]
    curvature: Callable[[Array], Array] | None = None  # the loss's second derivative in the score


MODELS = {
    "linear": Model(
        lambda rng, s: s + _NOISE * rng.normal(size=s.shape),
        lambda s, y: (y - s) ** 2,
        lambda s: np.full_like(s, 2.0),
    ),
    "logistic": Model(
        lambda rng, s: np.sign(s + rng.logistic(size=s.shape)),
        lambda s, y: np.logaddexp(0, -y * s),
        lambda s: 0.25 / np.cosh(s / 2) ** 2,
    ),
    "poisson": Model(lambda rng, s: rng.poisson(np.exp(s)), lambda s, y: np.exp(s) - y * s),
    "quantile": Model(
        lambda rng, s: s + rng.normal(size=s.shape) - _NORMAL_QUANTILE,
        lambda s, y: (y - s) * (_QUANTILE - (y < s)),
    ),
}


class Stream:
    """One replicate's data: a truth on the unit sphere, and equicorrelated normal inputs.

    Poisson inputs are halved, so that its rates span a factor of about 20.
    """

    def __init__(self, model: str, size: int, correlation: float, seed: int) -> None:
        self.model, self.correlation = MODELS[model], correlation
        self.scale = 0.5 if model == "poisson" else 1.0
        self.rng = np.random.default_rng([seed, size])
        truth = self.rng.normal(size=size)
        self.truth = truth / np.linalg.norm(truth)

    def take(self, count: int) -> tuple[Array, Array]:
        """The next inputs and targets."""
        inputs = (1 - self.correlation) ** 0.5 * self.rng.normal(size=(count, len(self.truth)))
        inputs = self.scale * (inputs + self.correlation**0.5 * self.rng.normal(size=(count, 1)))
        return inputs, self.model.targets(self.rng, inputs @ self.truth)
