"""Fixed functions that are too large for the trust region."""

import math

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, minimize, rotated, run, same_bits, seeds, through_disk, vector

D = 40
MATRIX = rotated(torch.logspace(0, 2, D))


def bowl(x):
    return (x - 1) @ MATRIX.to(x) @ (x - 1) / D


@seeds(2)
@pytest.mark.parametrize("kind", ["plain", "float32", "units", "solver error", "tiny element"])
def test_a_smooth_loss_takes_fewer_than_50_gradients(kind, seed):
    torch.manual_seed(seed)
    start = torch.randn(D, dtype=torch.float32 if kind == "float32" else F64)
    start[0] = 1e-12 if kind == "tiny element" else start[0]
    units = torch.logspace(-3, 3, D, dtype=F64) if kind == "units" else 1

    def loss(x):
        error = 1e-9 * (1e9 * x.sum()).sin() if kind == "solver error" else 0
        return (1 + bowl(x / units)) * (1 + error)

    result = minimize(loss, start * units, budget=50 * (D + 1), target=1.01, seed=seed)
    assert result.reason == "target" and "bfgs" in result.algorithms


@seeds(2)
def test_half_the_bounds_hold_and_none_is_crossed(seed):
    def loss(x):
        assert x.min() >= 0 and x.max() <= 2
        return (x - signs) @ MATRIX @ (x - signs)

    signs = torch.arange(D) % 2 * 2.0 - 1
    x = minimize(loss, [0.5] * D, bounds=(0, 2), budget=40 * (D + 1), seed=seed).x
    assert (x - (x - MATRIX @ (x - signs)).clamp(0, 2)).abs().max() < 1e-2


@seeds(1)
@pytest.mark.filterwarnings("ignore:A probe's loss")
@pytest.mark.parametrize("outside", [math.nan, 1e10])
def test_an_optimum_on_a_hidden_edge_is_found(outside, seed):
    """The least is 1/4, where all elements are 1/2."""

    def loss(x):
        return (x - 1).square().mean() + 0 * x[0] if x.square().mean() <= 0.25 else outside

    torch.manual_seed(seed)
    result = minimize(loss, 0.3 * torch.randn(D, dtype=F64), target=0.255, budget=9000, seed=seed)
    assert result.reason == "target"


@pytest.mark.parametrize("size, rough", [(24, "trust_region"), (D, "quasi_newton")])
def test_only_a_smooth_fixed_loss_goes_to_bfgs(size, rough):
    closures = {
        lambda x, k: x.cosh().sum(): "bfgs",
        lambda x, k: ((8 * x).round() / 8).cosh().sum(): rough,
        lambda x, k: (x - 0.1 * k).cosh().sum(): "quasi_newton",
    }
    for closure, algorithm in closures.items():
        x = vector(torch.full([size], 2.0))
        opt = zo.HARP([x], seed=0)
        for k in range(3):
            opt.step(lambda f=closure, x=x, k=k: f(x, k))
        assert opt.algorithm == algorithm


def spins(x):
    """A chain of angles. Its least is −1."""
    return -(x - x.roll(1)).cos().mean() + 0.02 * torch.randn((), dtype=F64)


@seeds(3)
def test_a_noisy_loss_of_angles_falls_quickly(seed):
    torch.manual_seed(seed)
    result = minimize(spins, 6 * torch.rand(D, dtype=F64) - 3, budget=1500, seed=seed)
    assert result.loss < -0.6


def test_spsa_resumes_exactly_and_leaves_to_quasi_newton_when_it_stalls():
    def noisy(x):
        return x.cos().mean() + 0.03 * torch.randn((), dtype=F64)

    torch.manual_seed(0)
    x = vector(6 * torch.rand(D) - 3)
    opt, seen = zo.HARP([x], seed=0, common_random=False), []
    run(opt, lambda: noisy(x), 3)
    y, state = vector(x.detach()), torch.get_rng_state()
    (resumed := zo.HARP([y])).load_state_dict(through_disk(opt.state_dict()))
    for each, point in ((opt, x), (resumed, y)):
        torch.set_rng_state(state)
        run(each, lambda point=point: noisy(point), 2)
    assert same_bits([x], [y]) and opt.algorithm == "spsa"
    while opt.algorithm == "spsa" and len(seen) < 130:
        seen.append(opt.step(lambda: noisy(x)))
    assert opt.algorithm == "quasi_newton" and x.cos().mean() < -0.9
