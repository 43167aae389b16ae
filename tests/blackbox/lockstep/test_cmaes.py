"""CMA-ES beside Hansen's own `cma` package."""

from statistics import geometric_mean

import cma
import numpy as np
import pytest
import torch

from tests.helpers import F64, rotated, seeds
from torch_zo.blackbox.cmaes.parameters import default_parameters, default_population
from torch_zo.blackbox.cmaes.strategy import CMAES

D = 5
MATRIX = rotated(torch.logspace(0, 4, D))


def f(x):
    return (x @ MATRIX * x).sum(-1)


def ours(size, seed):
    ones = torch.ones(size, dtype=F64)
    return CMAES.around(3 * ones, ones, default_population(size), seed)


def theirs(size, seed, **options):
    return cma.CMAEvolutionStrategy([3.0] * size, 1.0, {"seed": seed + 1, "verbose": -9, **options})


@pytest.mark.parametrize("size", [2, 5, 32])
def test_the_default_parameters_agree(size):
    given, found = theirs(size, 0).sp, default_parameters(size, default_population(size), MATRIX)
    assert found.weights.tolist() == pytest.approx(list(given.weights), abs=1e-9)
    assert (found.c_c, found.c_1, found.c_mu) == pytest.approx((given.cc, given.c1, given.cmu))


@seeds(3)
def test_each_generation_agrees_on_the_same_points(seed):
    """The package has its own cσ and dσ, so it gets the tutorial's."""
    strategy, peer = ours(D, seed), theirs(D, seed, updatecovwait=0, CMA_mirrors=0)
    rates = default_parameters(D, strategy.count, MATRIX)
    peer.adapt_sigma.initialize(peer)
    peer.adapt_sigma.cs, peer.adapt_sigma.damps = rates.c_sigma, rates.d_sigma
    for _ in range(30):
        asked = peer.ask()
        points = torch.tensor(np.array(asked))
        moves = (points - strategy.mean) / strategy.size
        vars(strategy)["_normal"] = moves @ strategy._root.inverse()
        strategy = strategy.after(points, f(points))
        peer.tell(asked, f(points).tolist())
        torch.testing.assert_close(strategy.mean, torch.tensor(peer.mean))
        assert strategy.size == pytest.approx(peer.sigma, rel=1e-3)
        torch.testing.assert_close(strategy.covariance, torch.tensor(peer.sm.C), atol=1e-3, rtol=0)


def test_it_needs_as_many_generations_on_its_own_points():
    ratios = []
    for seed in range(4):
        strategy, peer = ours(D, seed), theirs(D, seed)
        while strategy.best_loss > 1e-6:
            strategy = strategy.after(strategy.points(), f(strategy.points()))
        while peer.best.f > 1e-6:
            asked = peer.ask()
            peer.tell(asked, f(torch.tensor(np.array(asked))).tolist())
        ratios.append(strategy.generation / peer.countiter)
    assert 0.8 < geometric_mean(ratios) < 1.25
