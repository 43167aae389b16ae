"""The one test for a risen loss, and the one for a stalled loss."""

import itertools
from statistics import fmean

import pytest
import torch

from torch_zo.core.trend import Trend, Window, has_risen, has_stalled


def trends(losses):
    return list(itertools.accumulate(losses, Trend.after, initial=Trend()))


def test_the_windows_are_the_second_quarter_and_the_second_half():
    losses = torch.randn(64).tolist()
    trend = trends(losses)[-1]
    means = trend.earlier.mean, trend.recent.mean
    assert means == pytest.approx((fmean(losses[16:32]), fmean(losses[32:])))
    assert [each.count for each in trends(losses) if each.is_due(16)] == [16, 32, 64]


@pytest.mark.parametrize("falls_to_zero", [False, True])
def test_a_falling_loss_has_not_stalled_and_a_level_one_has(falls_to_zero):
    noise = 1e-3 * (-1) ** torch.arange(256)
    falling, level = ((each + noise).tolist() for each in (1 / torch.arange(1, 257), 1.0))
    assert not any(has_stalled(each, 16, falls_to_zero) for each in trends(falling))
    assert has_stalled(trends(level)[-1], 16, falls_to_zero)


@pytest.mark.parametrize("shift, least, most", [(0.0, 0, 2), (1.5, 297, 300)])
def test_a_rise_is_told_from_noise(shift, least, most):
    """The standard error is 0.2, so the shift is 7.5 of them."""
    pairs = torch.randn(300, 2, 50) + torch.tensor([[0], [shift]])
    assert least <= sum(has_risen(*map(Window.of, pair)) for pair in pairs.tolist()) <= most
