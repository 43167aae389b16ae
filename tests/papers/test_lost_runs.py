"""Curvature that grows quickly must not throw a run off, and a lost run must say so."""

import warnings

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, seeds, vector

pytestmark = pytest.mark.filterwarnings("ignore:The run is too short")
both = pytest.mark.parametrize("method", [zo.AKW, zo.KWNewton])
TRUTH = torch.tensor([0.4, -0.3, 0.2, 0.0], dtype=F64)


def poisson(opt, theta, inputs):
    """The largest distance from the truth on the way."""
    furthest = 0.0
    for x, y in zip(inputs, torch.poisson((inputs @ TRUTH).exp())):
        opt.step(zo.Batched(lambda thetas, x=x, y=y: (thetas @ x).exp() - y * (thetas @ x)))
        furthest = max(furthest, float((theta.detach() - TRUTH).norm()))
    return furthest


@both
@seeds(3)
@pytest.mark.parametrize("first", [1.0, 0.02], ids=["usual", "flat first observation"])
def test_poisson_regression_stays_near_the_truth(method, seed, first):
    torch.manual_seed(seed)
    theta, inputs = vector(torch.zeros(4)), 2 * torch.rand(300, 4, dtype=F64) - 1
    inputs[0] *= first
    opt = method([theta], inference="random_scaling", seed=seed)
    assert poisson(opt, theta, inputs) < 4 and (theta - TRUTH).norm() < 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The run has not settled")
        opt.confidence_interval()


@both
def test_a_run_that_is_still_travelling_is_called_lost(method):
    theta = vector([2.0] * 4)
    opt = method([theta], 1e-4, 0.01, inference="plugin", samples=4, seed=0)
    for target in torch.randn(100, 4, dtype=F64):
        opt.step(lambda target=target: (theta - target).square().sum())
    for ask in (opt.confidence_interval, opt.covariance, opt.summary):
        with pytest.warns(RuntimeWarning, match="not settled.*pointing one way"):
            ask()


def test_a_run_that_was_thrown_off_and_came_back_is_called_lost():
    mean, data = vector([0.0]), torch.randn(400, dtype=F64)
    opt, data[50] = zo.AKW([mean], 0.4, 0.01, inference="random_scaling", seed=0), 1e4
    for y in data:
        opt.step(lambda y=y: (mean - y).square())
    assert mean.abs() < 1 < opt.average()[0].abs()
    with pytest.warns(RuntimeWarning, match="not settled.*outweigh"):
        opt.confidence_interval()


def test_two_ways_of_measuring_the_hessian_are_refused():
    with pytest.raises(ValueError, match="pass one"):
        zo.KWNewton([vector([1.0])], hessian_samples=2, hessian_block=4)
