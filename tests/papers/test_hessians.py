import pytest
import torch
from torch.autograd.functional import hessian

import torch_zo as zo
from tests.helpers import CLASSES, F64, rotated, run, seeds, vector
from torch_zo.core.probing import stencils


def error_after(method, matrix, steps, diagonal=False, **options):
    x = vector(torch.linspace(-1, 1, len(matrix)))
    opt = method([x], **{"lr": 0.0, "eps": 0.1, "seed": 0, **options})

    def loss(x):
        return 0.5 * x @ matrix @ x + x.sum()

    run(opt, lambda: loss(x), steps)
    true, found = hessian(loss, x.detach()), opt.hessian()
    torch.testing.assert_close(found @ x.detach(), found.to_dense() @ x.detach())
    torch.testing.assert_close(found.diagonal(), found.to_dense().diagonal())
    gap = found.to_dense() - (true.diag().diag() if diagonal else true)
    return float(gap.norm() / true.norm())


@pytest.mark.parametrize("method", CLASSES[3:])
@pytest.mark.parametrize(
    "values, options",
    [([-3, 1, 2, 5], {}), ([1, 4, 20, 100], {"eps": None, "maximize": True})],
    ids=["indefinite", "calibrated"],
)
@pytest.mark.sampled
def test_the_estimate_converges_at_zero_gain(method, values, options):
    assert error_after(method, rotated(values), 400, **options) < 0.01


@pytest.mark.parametrize("method", CLASSES[4:8])
@pytest.mark.slow
def test_the_structured_estimates_converge(method):
    spike = torch.linspace(1, 2, 8, dtype=F64)
    matrix = torch.diag(spike**2) + 2 * spike.outer(spike)
    assert error_after(method, matrix, 600, hessian="lowrank", rank=2, samples=4) < 0.05
    matrix = torch.diag(spike**2) + 0.05 * spike.outer(spike)
    assert error_after(method, matrix, 400, True, hessian="diagonal", samples=4) < 0.05


@pytest.mark.parametrize(
    "method, options",
    [
        (zo.HARP, {}),
        (zo.HARP, {"hessian": "lowrank"}),
        (zo.HARP, {"directions": "sphere"}),
        (zo.HARP, {"directions": "rademacher"}),
        (zo.SteinNewton, {}),
        (zo.SPSA2, {}),
        (zo.GeneralizedNewton, {"directions": zo.directions.Uniform(1.0), "order": 1}),
        (zo.GeneralizedNewton, {"directions": "asymmetric_bernoulli", "order": (1, 2)}),
    ],
)
@pytest.mark.slow
def test_the_papers_averages_converge_with_sigma_far_from_identity(method, options):
    assert (
        error_after(method, rotated([100, 4, 1]), 250, recursion="paper", samples=30, **options)
        < 0.12
    )


@seeds(3)
def test_the_default_learns_the_hessian_while_it_descends(seed):
    matrix = rotated(torch.logspace(0, 4, 6))
    assert error_after(zo.HARP, matrix, 40, lr=None, eps=None, seed=seed) < 0.05


@pytest.mark.parametrize("orders", [(1, 1), (2, 2), (3, 3), (4, 4), (3, 1), (2, 3)])
def test_hessian_bias_falls_with_the_smaller_order(orders):
    def estimate(loss, eps):
        x = vector([0.0])
        options = {"recursion": "paper", "hessian_weight": (1, 0, 0), "directions": "sphere"}
        opt = zo.GeneralizedNewton([x], 0.0, eps, order=orders, seed=0, **options)
        opt.step(lambda: loss(x).sum())
        assert opt.queries == sum(orders) + 1
        return opt.hessian().diagonal().item()

    coarse, fine = (abs(estimate(torch.exp, eps) - 1) for eps in (0.02, 0.01))
    assert coarse / fine == pytest.approx(2 ** min(orders), rel=0.12)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_gradient_bias_falls_with_the_order(order):
    def bias(eps):
        x = vector([0.0])
        zo.ZOSGD([x], 1.0, eps, order=order, seed=0).step(lambda: x.exp().sum())
        return abs(x.item() + 1)

    assert bias(0.02) / bias(0.01) == pytest.approx(2**order, rel=0.06)


def test_the_order_two_stencil():
    first = stencils.forward_slope(2)
    assert [4 * w for w in stencils.compose(first, first).values()] == [9, -24, 22, -8, 1]


@pytest.mark.parametrize("method", [zo.SteinNewton, zo.GeneralizedNewton, zo.CubicNewton])
def test_signs_cannot_see_the_diagonal(method):
    with pytest.raises(ValueError, match="gaussian"):
        method([vector([1.0])], directions="rademacher")


@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 6.0, "eps": 0.01, "recursion": "paper", "samples": 40, "hessian_samples": 100}],
)
def test_cubic_newton_leaves_a_strict_saddle(options):
    x = vector([0.0, 0.0])

    def loss():
        return x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2

    run(zo.CubicNewton([x], seed=0, **options), loss, 80)
    assert loss() < -0.49


def test_the_random_iterate_is_uniform():
    counts = torch.zeros(4)
    for seed in range(160):
        x, iterates = vector([3.0]), []
        opt = zo.CubicNewton([x], 0.1, 0.1, alpha=1.0, keep_random_iterate=True, seed=seed)
        for _ in range(4):
            opt.step(lambda x=x: x.square().sum())
            iterates.append(x.item())
        counts[iterates.index(opt.random_iterate()[0].item())] += 1
    assert counts.min() > 24
