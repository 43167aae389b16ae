"""The tuning rules against closed forms."""

import pytest

from torch_zo.tuning.line_search import interpolate
from torch_zo.tuning.progress import Progress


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
