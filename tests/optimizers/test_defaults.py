"""Untuned runs on problems that the benchmarks do not hold."""

import pytest
import torch
from torch import nn

import torch_zo as zo
from tests.helpers import F64, UNTUNED, rotated, run, same_bits, seeds, shared_of, spend, vector

MATRIX = rotated(torch.logspace(0, 2, 6))


def valley(x):
    return (x - 1) @ MATRIX @ (x - 1) + (x - 1).pow(4).sum()


@seeds(3)
@pytest.mark.parametrize("method", UNTUNED)
def test_the_units_of_the_loss_do_not_matter(method, seed):
    ends = []
    for scale in (1.0, 2.0**-20, 2.0**20):
        x = vector(torch.zeros(6))
        run(method([x], seed=seed), lambda x=x, scale=scale: scale * valley(x), 12)
        ends.append(x.detach())
    torch.testing.assert_close(ends[1:], ends[:1] * 2, atol=1e-4, rtol=0)


def test_a_slope_that_higher_terms_cancel_does_not_end_the_first_search():
    x = vector(torch.zeros(6))
    opt = zo.KWNewton([x], seed=16)  # Its three directions meet that, at ten times the scale.
    opt.step(lambda: valley(1e6 * x))
    assert opt.last_eps[0] < 1e-6


@seeds(3)
@pytest.mark.parametrize("method", UNTUNED)
@pytest.mark.parametrize(
    "unit, start, dtype",  # Each pair of values comes up.
    [
        (1e-6, 0.0, torch.float32),
        (1e-6, 1e-9, F64),
        (1e-6, 300.0, torch.float32),
        (1e6, 0.0, F64),
        (1e6, 1e-9, torch.float32),
        (1e6, 300.0, F64),
    ],
)
def test_any_units_and_any_start(method, unit, start, dtype, seed):
    x = vector(torch.full((6,), start * unit), dtype)

    def closure():
        return valley(x.double() / unit).to(dtype)

    first = closure()
    spend(method([x], seed=seed), closure, 600)
    assert closure() < 0.5 * first


@seeds(3)
@pytest.mark.parametrize("dtype, target", [(F64, 1e-10), (torch.float32, 1e-8)])
def test_an_ill_conditioned_quadratic_takes_few_queries(dtype, target, seed):
    factor, x = rotated(torch.logspace(0, 2.5, 12)).to(dtype), vector(torch.zeros(12), dtype)

    def closure():
        return (factor @ (x - 1)).square().sum()

    first = closure()
    spend(zo.HARP([x], seed=seed), closure, 1400)
    assert closure() < target * first


@seeds(3)
def test_noise_is_measured_and_averaged_away(seed):
    torch.manual_seed(seed)
    x = vector(torch.zeros(6))
    opt = zo.HARP([x], common_random=False, seed=seed)
    spend(opt, lambda: valley(x) + 0.5 * torch.randn(()), 4000)
    assert valley(x) < 0.01


@seeds(3)
def test_minibatches_approach_least_squares(seed):
    torch.manual_seed(seed)
    design = torch.randn(500, 5, dtype=F64) * torch.logspace(-2, 2, 5)
    target = design @ torch.logspace(2, -2, 5, dtype=F64) + torch.randn(500)
    x = vector(torch.zeros(5))
    opt = zo.HARP([x], seed=seed)
    for rows in torch.randint(500, (500, 16)):
        opt.step(lambda rows=rows: (design[rows] @ x - target[rows]).square().mean())
    assert (design @ x - target).square().mean() < 1.15


@seeds(3)
@pytest.mark.parametrize("structure", ["diagonal", "lowrank"])
def test_a_structure_pays_on_a_problem_of_its_kind(structure, seed):
    torch.manual_seed(seed)
    spike, weights = torch.randn(200, dtype=F64), torch.logspace(0, 4, 200, dtype=F64)
    losses = []
    for make in (
        lambda p: zo.HARP(p, hessian=structure, seed=seed),
        lambda p: zo.ZOSGD(p, seed=seed),
    ):
        x = vector(torch.ones(200))

        def closure(x=x):
            return weights @ x**2 if structure == "diagonal" else x @ x + 50 * (spike @ x) ** 2

        spend(make([x]), closure, 5000)
        losses.append(closure())
    assert losses[0] < 0.1 * losses[1]


@seeds(3)
@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP])
def test_a_staircase_is_descended(method, seed):
    x = vector(torch.full((8,), 3.0))

    def closure():
        return ((x * 8).round() / 8).square().sum() + 1

    spend(method([x], seed=seed), closure, 600)
    assert closure() < 2


@seeds(3)
def test_rounded_activations_do_not_inflate_the_gain(seed):
    torch.manual_seed(seed)
    inputs = torch.randn(2000, 16)
    labels = (inputs @ torch.randn(16, 3) + 2 * torch.randn(2000, 3)).argmax(1)
    first, last = nn.Linear(16, 32), nn.Linear(32, 3)

    def loss(rows):
        hidden = (16 * first(inputs[rows]).tanh()).round() / 16
        return nn.functional.cross_entropy(last(hidden), labels[rows])

    opt = zo.ZOSGD([*first.parameters(), *last.parameters()])
    spend(opt, lambda: loss(torch.randint(2000, (16,))), 2500)
    assert loss(slice(None)) < 0.75  # Chance is 1.1.


@seeds(3)
def test_a_long_noisy_run_does_not_overshoot_its_gain(seed):
    torch.manual_seed(seed)
    design, x = torch.randn(400, 15), torch.zeros(15, requires_grad=True)
    target = design @ torch.randn(15) + 0.3 * torch.randn(400)

    def loss(rows):
        return (design[rows] @ x - target[rows]).abs().mean()

    spend(zo.ZOSGD([x]), lambda: loss(torch.randint(400, (1,))), 8000)
    assert loss(slice(None)) < 0.25 * target.abs().mean()


@seeds(3)
def test_per_tensor_curvature_is_small_and_finds_each_tensors_scale(seed):
    torch.manual_seed(seed)
    steep, flat = (nn.Parameter(torch.randn(10_000, dtype=F64)) for _ in range(2))
    opt = zo.HARP([steep, flat], seed=seed)
    run(opt, lambda: 500 * steep.square().sum() + 0.05 * flat.square().sum(), 20)
    assert opt.hessian().diagonal()[[0, -1]].tolist() == pytest.approx([1000, 0.1], rel=0.05)
    assert not any(torch.is_tensor(value) for value in shared_of(opt).values())


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP])
def test_tied_weights_dropout_and_a_compiled_model(method):
    results = []
    for compiled in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(
            nn.Embedding(2200, 32), nn.Dropout(0.2), nn.Linear(32, 2200, bias=False)
        )
        model[2].weight, tokens = model[0].weight, torch.arange(16)
        forward = torch.compile(model, backend="aot_eager") if compiled else model
        opt = method(forward.parameters())

        def closure(forward=forward, tokens=tokens):
            return nn.functional.cross_entropy(forward(tokens), tokens + 1)

        losses = torch.stack([opt.step(closure) for _ in range(160 if method is zo.ZOSGD else 25)])
        assert model[2].weight is model[0].weight and losses[-8:].mean() < losses[:8].mean()
        results.append(model[0].weight)
    assert same_bits(results[:1], results[1:])


@seeds(3)
def test_zosgd_can_descend_one_group_and_climb_another(seed):
    low, high = vector([1.0]), vector([1.0])
    opt = zo.ZOSGD([{"params": [low]}, {"params": [high], "maximize": True}], 0.05, 0.01, seed=seed)
    run(opt, lambda: (low**2 - high**2).sum(), 200)
    assert max(low.abs(), high.abs()) < 0.01


@seeds(3)
@pytest.mark.parametrize("noise, dtype", [(0.0, torch.float32), (0.0, F64), (0.1, torch.float32)])
@pytest.mark.slow
def test_a_long_run_stays_put_with_directions_that_do_not_matter(noise, dtype, seed):
    torch.manual_seed(seed)
    x = vector([1.0, -2.0, 0.5], dtype)
    opt = zo.HARP([x], common_random=False, seed=seed)
    run(opt, lambda: (x[0] + x[1] - 3) ** 2 + noise * torch.randn(()), 600)
    assert opt.skipped == 0 and (x[0] + x[1] - 3).abs() < 0.02 and x.abs().max() < 1e3


@seeds(3)
def test_spsa2_takes_no_long_step_on_a_curvature_that_is_only_noise(seed):
    """From here, most directions of Spall's quartic are flatter than the noise."""
    torch.manual_seed(seed)
    x = vector(torch.ones(20))

    def quartic():
        y = x.cumsum(0) / 20
        return (y * y) @ (1 + y * (0.1 + 0.01 * y))

    opt, first = zo.SPSA2([x], seed=seed, common_random=False), quartic().item()
    spend(opt, lambda: quartic() + torch.randn(()), 2500)
    assert quartic() < 0.05 * first
