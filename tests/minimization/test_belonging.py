"""A checkpoint is continued by the function that it was saved for, and by no other."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, minimize, seeds

T = torch.linspace(0, 4, 20, dtype=F64)


def fit(size, **options):
    def residuals(b):
        return b[0] * (-b[1] * T).exp() - size * (-0.7 * T).exp()

    return zo.least_squares(residuals, [1, 0.1], progress=False, seed=0, **options)


def bowl(size, **options):
    return minimize(lambda x: (x - size).square().sum(), [0, 0], **options)


def poor_start(size, **options):
    return minimize(lambda x: (x - size).square().sum() + 1e30 * (not x.any()), [0, 0], **options)


def constrained(size, **options):
    """Only the constraint changes, and the old answer still meets it."""
    disc = {"type": "ineq", "fun": lambda x: size - x @ x}
    return minimize(torch.sum, [0, 0], constraints=disc, maximize=True, **options)


def given_gains(size, **options):
    return bowl(size, optimizer=zo.ZOSGD, lr=0.1, eps=0.1, **options)


@pytest.mark.parametrize("budget", [2, 7, 20, 90])
@pytest.mark.parametrize("solve", [fit, bowl, constrained, given_gains])
@pytest.mark.sampled
def test_slightly_other_data_are_refused_and_the_same_go_on(tmp_path, solve, budget):
    solve(3, budget=budget, checkpoint=(path := tmp_path / "run.pt"))
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="another function or other data"):
        solve(3.001, checkpoint=path)
    assert path.read_bytes() == saved
    assert solve(3 + 1e-15, budget=budget + 5, checkpoint=path).queries > min(budget - 1, 20)


def test_a_huge_first_loss_hides_no_change(tmp_path):
    poor_start(3, budget=40, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="another function"):
        poor_start(3.1, checkpoint=tmp_path / "run.pt")


@seeds(5)
@pytest.mark.parametrize(
    "noise",
    [lambda: torch.randn(()), lambda: torch.randn(()).exp(), lambda: torch.rand(()).round()],
    ids=["Gaussian", "skewed", "two values"],
)
def test_noise_is_told_from_another_function(tmp_path, noise, seed):
    def solve(size, budget):
        options = {"budget": budget, "checkpoint": tmp_path / "run.pt", "seed": seed}
        return minimize(lambda x: (x - size).square().sum() + 0.1 * noise(), [0, 0], **options)

    torch.manual_seed(seed)
    assert [solve(1, budget).queries for budget in (40, 60, 80)] == [40, 60, 80]
    with pytest.raises(ValueError, match="another function"):
        solve(9, 100)


def test_two_runs_cannot_share_a_file(tmp_path):
    def nested(x):
        return bowl(1, checkpoint=tmp_path / "run.pt").loss

    with pytest.raises(ValueError, match="Another run is using"):
        minimize(nested, [0, 0], checkpoint=tmp_path / "run.pt")
