"""ZOAdaMM, streamed."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, run, shared_of, tensors_in, uses_kernels

pytestmark = uses_kernels


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lr": 1e-3, "eps": 1e-3, "samples": 2},
        {"lr": 1e-3, "eps": 1e-3, "directions": "rademacher"},
        {"lr": 1e-3, "eps": 1e-3, "directions": "rademacher", "samples": 18},
    ],
    ids=str,
)
def test_it_follows_the_dense_path(options):
    results = []
    for extra in ({}, {"project": lambda flat: flat}):  # A projection needs the dense path.
        torch.manual_seed(0)
        a, b = (torch.randn(n, 500, dtype=F64).T.requires_grad_() for n in (280, 2))
        groups = [{"params": [a]}, {"params": [b], "betas": (0.5, 0.9), "bounds": (-5, 5)}]
        opt = zo.ZOAdaMM(groups, seed=1, **options, **extra)
        run(opt, lambda a=a, b=b: a.square().mean() + b.sin().mean(), 3)
        results.append([a, b, shared_of(opt)["moments"], opt.last_lr])
    torch.testing.assert_close(*results, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_step_allocates_nothing_near_the_size_of_the_weights(dtype):
    x = torch.full((4_000_000,), 0.02, dtype=dtype, requires_grad=True)
    opt = zo.ZOAdaMM([x], 1e-2, 1e-3)
    with torch.profiler.profile(profile_memory=True) as profile:
        opt.step(lambda: x[0])
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < x.nbytes / 4
    assert sum(t.nbytes for t in tensors_in(dict(opt.state))) == 12 * len(x) and (x != x[0]).any()


def test_batched_and_plain_steps_share_the_moments():
    x, twin = (torch.linspace(-1, 1, 70_000, dtype=F64).requires_grad_() for _ in range(2))
    opt = zo.ZOAdaMM([x], 1e-3, 1e-3, seed=0)
    for _ in range(2):
        with torch.inference_mode():
            opt.step(zo.Batched(lambda xs: xs.square().mean(1)))
        opt.step(lambda: x.square().mean())
    run(zo.ZOAdaMM([twin], 1e-3, 1e-3, seed=0), lambda: twin.square().mean(), 4)
    torch.testing.assert_close(x, twin, atol=1e-9, rtol=0)


@pytest.mark.parametrize("slope", [1e-26, 1e30])
def test_a_gradient_whose_square_is_out_of_range_throws_no_weight(slope, recwarn):
    x = torch.zeros(70_000, requires_grad=True)
    opt = zo.ZOAdaMM([x], 1e-3, 1e-3)
    opt.step(lambda: slope * x[0].item())
    assert x.abs().max() <= 0.021 and opt.skipped == len(recwarn) == (slope > 1)
    assert all(t.isfinite().all() for t in tensors_in(dict(opt.state)))
