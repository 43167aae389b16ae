"""Calibration on losses that are straight between kinks, and seen a few observations at a time."""

from statistics import NormalDist

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, rotated, run, seeds, vector


@seeds(3)
@pytest.mark.parametrize("method", [zo.ZOSGD, zo.ZOAdaMM])
def test_a_quiet_spell_on_a_hinge_does_not_throw_the_run(method, seed):
    """From this start nearly every observation is flat, and only the penalty has a slope."""
    torch.manual_seed(seed)
    truth, inputs = torch.randn(10, dtype=F64), torch.randn(60, 10, dtype=F64)
    rows, x = inputs * (inputs @ truth).sign().unsqueeze(1), vector(10 * truth)
    opt, furthest = method([x], seed=seed), 0.0
    for row in rows[torch.randint(60, (600,))]:
        opt.step(lambda row=row: (1 - row @ x).clamp(min=0) + 0.02 * x.abs().sum())
        furthest = max(furthest, float(x.detach().norm()))
    assert furthest < 2.5 * (10 * truth).norm()


@seeds(3)
def test_flat_batches_are_not_taken_for_one_fixed_function_for_good(seed):
    x = vector([1.0, -1.0, 0.0])
    opt = zo.ZOSGD([x], seed=seed)
    run(opt, lambda: x.abs().sum(), 10)
    assert opt._runner.state.scales.fixed
    for weight in [0, 0, 0, 300] * 8:
        opt.step(lambda weight=weight: x.abs().sum() + weight * (50 - x.sum()).clamp(min=0))
    assert opt._runner.state.scales.fixed is False


@seeds(3)
@pytest.mark.parametrize("sampling", [{}, {"hessian_samples": 4}], ids=["block", "pairs"])
def test_the_hessian_of_a_median_is_the_density_there(sampling, seed):
    torch.manual_seed(seed)
    theta, inputs = vector([0.0] * 4), torch.randn(1000, 4, dtype=F64)
    opt = zo.KWNewton([theta], seed=seed, **sampling)
    for x, y in zip(inputs, torch.randn(1000, dtype=F64)):
        opt.step(zo.Batched(lambda thetas, x=x, y=y: (y - thetas @ x).abs() / 2))
    error = opt.hessian().to_dense() / NormalDist().pdf(0) - torch.eye(4)
    assert error.square().mean() < 0.27**2


@seeds(3)
def test_a_short_early_probe_across_a_kink_does_not_rule_the_hessian(seed):
    torch.manual_seed(seed)
    theta, inputs = vector([0.0] * 2), torch.randn(700, 2, dtype=F64)
    opt = zo.KWNewton([theta], seed=seed)
    for at, (x, y) in enumerate(zip(inputs, torch.randn(700, dtype=F64))):
        y = x @ theta.detach() + 0.002 * y if at == 3 else y
        opt.step(zo.Batched(lambda thetas, x=x, y=y: (y - thetas @ x).abs() / 2))
    assert torch.linalg.matrix_norm(opt.hessian().to_dense(), 2) < 1.5 * NormalDist().pdf(0)


def test_lengthened_probes_measure_the_diagonal_to_both_sides():
    """The burn-in finds no curvature. A one-sided difference would then show the cube."""
    theta = vector([0.0] * 2)
    opt = zo.KWNewton([theta], lr=0.0, burn_in=20, seed=0)
    run(opt, lambda: theta.sum(), 20)
    hessian = rotated([1, 3])
    opt.step(lambda: theta @ hessian @ theta / 2 + theta.sum() + theta.pow(3).sum())
    torch.testing.assert_close(opt.hessian().to_dense(), hessian)
