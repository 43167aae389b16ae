"""HARP on a closure with a floor beside a penalty, against answers in closed form."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, probes_of, run, seeds, spend, vector


def ridge(x):
    return 0.1 * x.square().sum()


@pytest.mark.parametrize(
    "options, engine",
    [
        ({"penalty": ridge, "floor": 0}, "hinge"),
        ({"penalty": ridge, "floor": 0, "lr": 0.1}, "hinge"),
        ({"directions": "blurred"}, "hinge"),
        ({"penalty": ridge}, "sweeps"),
        ({"floor": 0}, "sweeps"),
        ({"penalty": ridge, "floor": 0, "hessian": "full"}, "sweeps"),
        ({"penalty": ridge, "floor": 0, "damping": 1.0}, "recursion"),
    ],
)
@seeds(3)
def test_when_it_runs_and_that_each_choice_descends(options, engine, seed):
    x = vector(torch.zeros(2, 2))
    opt = zo.HARP([x], seed=seed, **options)
    spend(opt, lambda: (1 - x.sum()).clamp(min=0), 400)
    assert opt.engine == engine and (1 - x.sum()).clamp(min=0) < 0.3
    assert "penalty" not in options or ridge(x) < 0.5


def test_it_says_that_it_has_no_hessian():
    with pytest.raises(RuntimeError, match="pass engine='quasi_newton'"):
        zo.HARP([vector([1.0])], penalty=ridge, floor=0).hessian()


@seeds(3)
@pytest.mark.parametrize("directions, unit", [(None, 1.0), ("blurred", 1e-3)])
def test_it_finds_the_nearest_point_beyond_three_planes(seed, directions, unit):
    """All three hold at the answer, which is rough and uneven, so shaping must not bias it."""
    torch.manual_seed(seed)
    normals = torch.randn(3, 25, dtype=F64) * torch.linspace(0.2, 2, 25)
    normals = 4 * torch.linalg.qr(normals.T).Q.T
    answer, x = normals.sum(0) / 16, vector(torch.zeros(5, 5))
    opt = zo.HARP([x], penalty=lambda x: ridge(x / unit), floor=0, directions=directions, seed=seed)
    for normal in normals.repeat(250, 1):
        opt.step(lambda normal=normal: (1 - normal @ x.flatten() / unit).clamp(min=0))
    assert (x.flatten() / unit - answer).norm() < 0.3 * answer.norm()


@seeds(3)
def test_a_hinge_that_is_not_worth_its_penalty_stays_open(seed):
    x, normal = vector(torch.zeros(6)), torch.linspace(-0.2, 0.3, 6, dtype=F64)
    opt = zo.HARP([x], penalty=ridge, floor=0, seed=seed)
    run(opt, lambda: (5 - normal @ x).clamp(min=0), 300)
    assert (x - 5 * normal).norm() < 0.1 * (5 * normal).norm()


@seeds(3)
@pytest.mark.parametrize("offset", [3.0, 1e-4], ids=["far", "near"])
def test_a_floor_out_of_reach_does_no_harm(seed, offset):
    x = vector(torch.ones(5) + offset)
    opt, first = zo.HARP([x], penalty=lambda x: 1e-4 * ridge(x), floor=0, seed=seed), 5 * offset**2
    losses = run(opt, lambda: 10 + (x - 1).square().sum(), 250)
    assert max(losses) < 10.01 + first and (x - 1).norm() < 0.01


@seeds(3)
def test_probes_go_where_gradients_have_been(seed):
    x = vector(torch.zeros(100))
    opt = zo.HARP([x], penalty=ridge, floor=0, seed=seed)
    run(opt, lambda: (1 - x[:5].sum()).clamp(min=0), 100)
    shifts = torch.cat(
        [probes_of(opt, x, lambda x: 2 - x[:5].sum()).diff(dim=0)[:16] for _ in "ab"]
    )
    assert shifts[:, :5].square().mean() > 2 * shifts[:, 5:].square().mean()
