"""Searches that a release saved. `python -m tests.minimization.test_released` records new ones."""

import shutil
from pathlib import Path

import pytest
import torch

import torch_zo as zo
from tests.helpers import minimize

FOLDER = Path(__file__).parents[1] / "fixtures" / "searches"
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def valley(x):
    return (x - 1).cosh().sum() + x.sum() ** 2


def angles(x):
    return x.cos().mean() + 0.01 * torch.randn(())


def fit(**options):
    return zo.least_squares(lambda x: x.exp() - 3, [0, 1], progress=False, seed=0, **options)


# By the algorithm that was running, each with the budget that it was saved at.
RUNS = {
    "bfgs": (lambda **more: minimize(valley, [0] * 22, **more), 170),
    "spsa": (lambda **more: minimize(angles, torch.linspace(-3, 3, 33), **more), 170),
    "gauss_newton": (lambda **more: fit(constraints=DISC, **more), 20),
    "sqp": (lambda **more: minimize(valley, [2, 2], constraints=DISC, **more), 20),
}


def new_search():
    return zo.AskTell([0, 0], budget=40, seed=0)


@pytest.mark.parametrize("algorithm", RUNS)
def test_a_released_file_goes_on(algorithm, tmp_path):
    (solve, budget), path = RUNS[algorithm], shutil.copy(FOLDER / f"{algorithm}.pt", tmp_path)
    saved = torch.load(path, weights_only=True)
    result = solve(budget=budget + 30, checkpoint=path)
    assert result.history[: len(saved["history"])] == saved["history"] != []
    assert result.queries == budget + 30 and algorithm in saved["state"]["algorithms"]


def test_a_released_state_of_ask_tell_goes_on():
    search = new_search()
    search.load_state_dict(torch.load(FOLDER / "ask_tell.pt", weights_only=True))
    assert search.result.queries == 12 and search.result.loss < valley(torch.zeros(2))
    while not search.done:
        search.tell(point := search.ask()[0], valley(point))
    assert search.result.queries == 40


def record():
    for algorithm, (solve, budget) in RUNS.items():
        if not (path := FOLDER / f"{algorithm}.pt").exists():
            solve(budget=budget, checkpoint=path)
    if not (path := FOLDER / "ask_tell.pt").exists():
        search = new_search()
        for _ in range(12):
            search.tell(point := search.ask()[0], valley(point))
        search.tell([5, 5], 200.0)
        torch.save(search.state_dict(), path)


if __name__ == "__main__":
    record()
