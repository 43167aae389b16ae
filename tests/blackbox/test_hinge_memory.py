"""The hinge engine's gradient for each batch, on planes, whose gradients are known."""

import math

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, probes_of, run, seeds, vector
from torch_zo.blackbox.hinge import memory

HEIGHTS = 1.0, 1.1, 1.2


def ridge(*parts):
    return 0.1 * sum(part.square().sum() for part in parts)


def normals_of(size, seed):
    torch.manual_seed(seed)
    return 4 * torch.linalg.qr(torch.randn(size, 3, dtype=F64)).Q.T


def pass_over(opt, parts, normals, heights, passes):
    for normal, height in [*zip(normals, heights)] * passes:
        opt.step(lambda n=normal, h=height: (h - n @ torch.cat(parts)).clamp(min=0))


def remembered(opt):
    held = opt._runner.state.states["hinge"].memory
    return dict(zip(held.keys, held.gradients))


def beyond_reach(x):
    """An optimizer for which no hinge is worth its penalty, so that every step probes."""
    return zo.HARP([x], penalty=lambda x: 1e3 * ridge(x), floor=0, seed=0)


@seeds(3)
def test_it_learns_each_batchs_gradient_and_again_when_that_changes(seed):
    parts = [vector(torch.zeros(6)) for _ in "ab"]
    groups = [{"params": [part], "eps": eps} for part, eps in zip(parts, (1e-3, 2e-3))]
    opt = zo.HARP(groups, penalty=ridge, floor=0, seed=seed)
    for normals in normals_of(12, seed), normals_of(12, seed + 100):
        pass_over(opt, parts, normals, HEIGHTS, 100)
        errors = [(remembered(opt)[h] + normal).norm() for h, normal in zip(HEIGHTS, normals)]
        assert max(errors) < 0.01


@seeds(3)
def test_the_noise_fades_even_where_probes_meet_the_floor(seed):
    """Without memory, or if predictions ignored the floor, x would stray by 10% or more."""
    x, normals = vector(torch.zeros(100)), normals_of(100, seed)
    answer = torch.tensor(HEIGHTS, dtype=F64) @ normals / 16
    opt = zo.HARP([x], eps=5e-3, penalty=ridge, floor=0, seed=seed)
    pass_over(opt, [x], normals, HEIGHTS, 200)
    assert (x - answer).norm() < 0.03 * answer.norm()


def test_batches_that_never_recur_cost_ever_less_until_some_do(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_BATCHES", 4)
    x = vector(torch.zeros(3))
    opt = beyond_reach(x)

    def looks(height):
        return not probes_of(opt, x, lambda x: height - x.sum()).any(1).all()

    looked = [k for k in range(32) if looks(5 + k / 100)]
    assert looked == [*range(12), *range(16, 20)] and len(remembered(opt)) == 4
    assert all(looks(4.0) for _ in range(12))


@pytest.mark.parametrize("elements, kept", [(2, None), (6, [5.0, 3.0]), (9, [5.0, 3.0, 4.0])])
def test_the_longest_unused_makes_room(monkeypatch, elements, kept):
    monkeypatch.setattr(memory, "_MOST_ELEMENTS", elements)
    x = vector(torch.zeros(3))
    opt = beyond_reach(x)
    for height in 2.0, 3.0, 4.0, 3.0, 5.0:
        opt.step(lambda height=height: height - x.sum())
    assert (opt._runner.state.states["hinge"].memory and [*remembered(opt)]) == kept


def test_a_start_that_has_no_loss_any_more_is_reported_and_does_no_harm():
    x = vector(torch.zeros(3))
    opt = beyond_reach(x)
    opt.step(lambda: 5 - x.sum())
    with pytest.warns(RuntimeWarning, match="went on without it"):
        run(opt, lambda: 5 - x.sum() if x.any() else math.nan, 5)
    assert (opt.failed, opt.skipped, [*remembered(opt)]) == (5, 0, [5.0])


def test_a_start_outside_the_bounds_is_not_probed_if_probes_must_stay_inside():
    x = vector(torch.zeros(3))
    opt = zo.HARP([x], penalty=ridge, floor=0, bounds=(1, 2), probe_inside=True, seed=0)
    points = torch.cat([probes_of(opt, x, lambda x: 9 - x.sum()) for _ in range(4)])
    assert points.min() >= 1 and [*remembered(opt)] == [6.0]


def test_given_gains_keep_their_released_result():
    x, normals = vector(torch.zeros(4)), torch.linspace(-1, 2, 12, dtype=F64).view(3, 4).cos()
    opt = zo.HARP([x], lr=0.05, eps=1e-3, penalty=ridge, floor=0, seed=0)
    pass_over(opt, [x], normals, HEIGHTS, 10)
    assert (opt.queries, x.sum().item()) == (192, pytest.approx(1.31688449, rel=1e-6))
