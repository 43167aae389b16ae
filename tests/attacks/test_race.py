"""The attack's race between starts, on a classifier with two ways to fool it."""

import math

import pytest
import torch
from torch import nn

from tests.helpers import seeds
from torch_zo.attacks import race, search
from torch_zo.attacks.problem import Problem


class Fork(nn.Module):
    """The first pixel fools it from 0.1 up, or from -0.37 down. Near zero both ways look alike."""

    calls = 0

    def forward(self, images):
        self.calls += len(images)
        x = images.flatten(1)[:, 0]
        rival = 10 * x.abs() - 9 * (-0.07 - x).clamp(min=0)
        return torch.stack([torch.ones_like(x), rival], 1)


def fork():
    return Problem(Fork(), torch.zeros(1, 1, 2, 2), torch.tensor([0]), kappa=1.0)


def ending(seed, starts, steps):
    options = {"directions": "gaussian", "samples": 4}
    return float(search.run(fork(), "HARP", 60 * steps, seed, starts, **options).delta.flatten()[0])


def test_one_start_may_take_either_way():
    assert {ending(seed, 1, 3) > 0 for seed in range(16)} == {True, False}


@seeds(3)
@pytest.mark.slow
def test_a_race_finds_the_nearer_one(seed, monkeypatch):
    monkeypatch.setattr(race, "_PARTS", 1)  # The usual ten heats, without the long run after them.
    assert ending(seed, None, 167) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("starts", [1, 3, 500])
def test_all_heats_are_charged_to_the_budget(starts):
    problem = fork()
    outcome = search.run(problem, "HARP", 600, 0, starts)
    assert 560 < problem.model.calls <= outcome.queries <= 600


@pytest.mark.parametrize(
    "budget, images, pixels, starts",
    [(6000, 1, 4, 1), (60_000, 30, 784, 3), (10**6, 10, 784, 10), (60_000, 3, 150_528, 1)],
)
def test_only_heats_of_some_length_are_run(budget, images, pixels, starts):
    assert race.entrants(budget, images, pixels) == starts


def test_a_start_without_a_finite_loss_cannot_win():
    histories = [], [math.nan], [0.0, 0.0, 0.0, 2.0], [9.0, 9.0, 9.0, 1.0]
    rivals = [race.Start(None, None, None, losses) for losses in histories]
    assert min(rivals, key=race.Start.recent_loss) is rivals[-1]
