"""The default strategy parameters of Hansen's tutorial, in its symbols."""

import math
from typing import NamedTuple

from torch import Tensor


class Parameters(NamedTuple):
    """The recombination weights, and the learning rates."""

    weights: Tensor
    mu_eff: float  # the effective number of selected points
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float


def default_population(n: int, width: int = 1) -> int:
    """Published: λ, for n elements. It is rounded up to whole rounds of `width` points."""
    return width * math.ceil(int(4 + 3 * math.log(n)) / width)


def default_parameters(n: int, population: int, like: Tensor) -> Parameters:
    """Published: the tutorial's table of defaults, for n elements."""
    raw = math.log((population + 1) / 2) - like.new_tensor(range(1, population + 1)).log()
    good, bad = raw.clamp(min=0), raw.clamp(max=0)
    mu_eff, mu_bad = (float(w.sum() ** 2 / w.square().sum()) for w in (good, bad))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + c_sigma + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
    negative = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    weights = good / good.sum() - negative * bad / bad.sum()
    return Parameters(weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)
