"""The tuning rules against closed forms."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, seeds, spend, vector
from torch_zo.core.calibration.progress import Progress
from torch_zo.core.line_search import interpolate


@pytest.mark.parametrize("lowest", [0.003, 0.4, 1.7, 30.0])
def test_the_line_search_finds_a_parabolas_vertex(lowest):
    length, loss = interpolate(lambda t: (t - lowest) ** 2, lowest**2, -2 * lowest, 1.0, 0.01)
    assert length == pytest.approx(lowest, rel=0.01) and loss == (length - lowest) ** 2


@pytest.mark.parametrize("signal", [0.004, 0.05, 0.5])
def test_the_share_hovers_about_the_share_of_signal(signal):
    progress, loss = Progress(), 0.0
    for _ in range(160):
        promise = share = progress.share
        progress = progress.after(loss, promise)
        loss -= promise * (signal - share / 2)
    assert signal / 2 < progress.share < 2 * signal


@seeds(20)
def test_calibration_does_not_shrink_its_probes_into_rounding(seed):
    """Each term is a staircase. Its true curvature is 2, and a step's seems like thousands."""
    torch.manual_seed(seed)
    x, mixing = vector(0.15 * torch.randn(70)), torch.randn(300, 70, dtype=F64)
    opt = zo.HARP([x], engine="quasi_newton", seed=seed)
    opt.step(lambda: ((mixing @ x * 8).round() / 8 - 1).square().mean())
    assert opt.hessian().diagonal().max() < 100


@seeds(3)
def test_noisy_slopes_do_not_keep_elements_off_their_bounds(seed):
    """The least is −1, in a corner. A constant gain stays near −0.4."""
    torch.manual_seed(seed)
    x, signs = vector(torch.zeros(200)), torch.randn(200, dtype=F64).sign()
    spend(zo.ZOSGD([x], bounds=(-0.1, 0.1), seed=seed), lambda: x @ signs / 20, 3000)
    assert x @ signs / 20 < -0.65
