"""The trust-region method, alone and in turns with CMA-ES."""

import warnings

import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import torch_zo as zo
from tests.helpers import F64, minimize, rotated, run, seeds, vector
from torch_zo.blackbox.trust_region.state import Region
from torch_zo.blackbox.trust_region.surrogate import fit


@seeds(3)
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_a_fit_finds_the_derivatives_of_a_cubic(seed, noise):
    torch.manual_seed(seed)
    matrix, centre, shape = rotated([1, -2, 5], seed), torch.randn(3, dtype=F64), rotated([1, 2, 3])

    def loss(u):
        return u @ matrix @ u + 3 * u.sum() + 0.03 * u[0] ** 3

    rows, zero = torch.randn(24, 3, dtype=F64) / 2, torch.zeros(3, dtype=F64)
    losses = torch.stack([*map(loss, rows)]) + noise * torch.randn(24)
    region = Region(
        points=centre + rows @ shape.T,
        losses=losses,
        centre=centre,
        position=centre,
        shape=shape,
        inverse=shape.inverse(),
        hessian=0 * shape,
        sizes=zero,
        bounds=zero,
        low=zero,
        high=zero,
        loss=0.0,
    )
    found = fit(region, noise, 0.0)
    torch.testing.assert_close(found.gradient, jacobian(loss, zero), atol=0.05, rtol=0)
    torch.testing.assert_close(found.hessian, hessian(loss, zero), atol=0.2, rtol=0)


@seeds(3)
@pytest.mark.parametrize("size, budget", [(3, 30), (10, 100)])
def test_a_small_budget_goes_a_long_way(size, budget, seed):
    matrix = rotated(torch.logspace(0, 1, size), seed)
    result = minimize(lambda x: (x - 1) @ matrix @ (x - 1), [0] * size, budget=budget, seed=seed)
    assert result.loss < 0.01 * matrix.sum()


@seeds(3)
def test_a_ridge_does_not_jam_it(seed):
    torch.manual_seed(seed)
    rows = torch.randn(12, 3, dtype=F64)
    result = minimize(lambda x: (rows @ (x - 1)).abs().max(), [0] * 3, target=1e-4, seed=seed)
    assert result.reason == "target"


@seeds(3)
def test_a_minimum_on_the_edge_of_an_undefined_region_is_found(seed):
    def loss(x):
        return (x.sqrt() ** 3).sum() + (x - torch.tensor([-1.0, 2.5, 2.5])).square().sum() + x[0]

    with pytest.warns(RuntimeWarning, match="went on without it"):
        result = minimize(loss, [1.0, 3.0, 2.0], budget=400, seed=seed)
    assert result.x.tolist() == pytest.approx([0, 1.5625, 1.5625], abs=0.02)


def test_bounds_that_move_or_fix_elements_are_followed():
    x = vector([0.0, 0.0, 0.0])
    opt = zo.HARP(
        [x], bounds=(torch.tensor([-1.0, 0.5, -1.0]), torch.tensor([1.0, 0.5, 1.0])), seed=0
    )
    for bounds, wanted in [(None, [1, 0.5, 1]), ((-3.0, 3.0), [2, 2, 2]), ((0.0, 1.5), [1.5] * 3)]:
        opt.param_groups[0]["bounds"] = bounds or opt.param_groups[0]["bounds"]
        run(opt, lambda: (x - 2).square().sum(), 20)
        assert x.tolist() == pytest.approx(wanted, abs=1e-5)


def sector(x):
    """Smooth, but its curvature jumps ten-thousandfold across planes through the minimum."""
    z = (x - 1) @ rotated([1, 1.5, 2, 3, 2, 1]).triu()
    return torch.where(z > 0, 100 * z, z).square().sum()


def stairs(x):
    z = (x - 1) @ rotated([1, 1.5, 2, 3, 2, 1]).triu()
    return (4 * z).round().square() @ torch.logspace(0, 2, 6, dtype=F64)


@seeds(3)
@pytest.mark.filterwarnings("ignore:Every probe")
@pytest.mark.parametrize("loss", [sector, stairs])
@pytest.mark.slow
def test_it_neither_creeps_on_jumps_in_curvature_nor_stalls_on_steps(loss, seed):
    x = vector([-2.0, 3.0, -1.0, 2.0, 4.0, -3.0])
    opt = zo.HARP([x], seed=seed)
    while opt.queries < 10_000 and loss(x) > 1e-15:
        opt.step(lambda: loss(x))
    assert loss(x) <= 1e-15


def test_a_run_resumes_exactly_during_a_turn_of_cmaes():
    def advanced(opt):
        (x,) = opt.param_groups[0]["params"]
        seen = []
        run(opt, lambda: seen.append(x.tolist()) or x.floor().square().sum(), 1)
        return seen

    x = vector([7.3, -4.1])
    opt = zo.HARP([x], seed=0)
    with warnings.catch_warnings(action="ignore"):
        while opt.queries < 1000 and opt.algorithm != "cmaes":
            advanced(opt)
        advanced(opt)
        assert opt._runner.state.states["cmaes"].strategy.generation
        resumed = zo.HARP([vector(x.detach())], seed=1)
        resumed.load_state_dict(opt.state_dict())
        assert [advanced(opt) for _ in range(9)] == [advanced(resumed) for _ in range(9)]
