"""The detector of noise and of a changed objective, through each algorithm that relies on it."""

import random

import pytest
import torch

import torch_zo as zo
from tests.helpers import run, seeds, vector


def diagnosis_of(opt):
    state = opt._runner.state.states[opt.engine]
    return getattr(state, "search", None) or state.cycle


@seeds(3)
@pytest.mark.parametrize("engine", ["trust_region", "quasi_newton"])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_noise_is_measured_and_is_no_change(noise, engine, seed):
    x, rng, found = vector([1.0, 2.0]), random.Random(seed), []
    opt = zo.HARP([x], engine=engine, seed=seed)
    for _ in range(60):
        opt.step(lambda: 1 + float(x.square().sum()) + rng.gauss(0, noise))
        found.append(diagnosis_of(opt).noise)
    assert torch.tensor(found).square().mean().sqrt() == pytest.approx(noise, rel=0.4)
    assert not diagnosis_of(opt).unsettled


@seeds(3)
def test_batches_are_a_change_and_no_noise(seed):
    x = vector([1.0, 2.0])
    opt = zo.HARP([x], engine="quasi_newton", seed=seed)
    for batch in range(20):
        opt.step(lambda batch=batch: (x - batch % 3).square().sum())
    assert diagnosis_of(opt).unsettled and not diagnosis_of(opt).noise


@seeds(3)
@pytest.mark.parametrize("factor, restarts", [(3.0, False), (1e6, True)])
def test_only_a_large_jump_restarts_calibration(factor, restarts, seed):
    x, counts = vector([1.0, 2.0]), []
    opt = zo.ZOSGD([x], seed=seed)
    run(opt, lambda: x.sum() + x.square().sum() / 1e3, 20)
    for _ in range(20):
        opt.step(lambda: factor * (x.sum() + x.square().sum() / 1e3))
        counts.append(opt._runner.state.scales.count)
    assert (0 in counts) == restarts
