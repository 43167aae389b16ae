import math
import random

import numpy as np
import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, minimize, seeds, through_disk

START = [0.3, -1.0, 2.0]
SETUPS = {
    "trust region": {},
    "filled": {"batch_size": 4},
    "restarts": {"restarts": True, "bounds": (-3, 3), "budget": 200, "batch_size": 8},
    "target": {"target": 2.0},
    "first order": {"optimizer": zo.ZOSGD, "samples": 3, "maximize": True, "bounds": (-1, 2)},
}


def valley(x):
    return (x[1:] - x[:-1] ** 2).square().sum() + (x - 1).square().sum()


def new(x0=START, **options):
    return zo.AskTell(x0, **{"budget": 50, "seed": 0, **options})


def finish(search, fn=valley):
    while not search.done:
        points = search.ask()
        search.tell(points, [fn(x) for x in points])
    return search.result


def summary(result):
    return result.x.tolist(), result.loss, result.queries, result.reason, result.history


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", SETUPS.values(), ids=SETUPS)
def test_any_order_lost_answers_and_saving_give_the_result_of_minimize(options):
    search, rng = new(**options), random.Random(0)
    while not search.done:
        points = search.ask()
        for index in rng.sample(range(len(points)), rng.randint(len(points) // 2, len(points))):
            search.tell(points[index], valley(points[index]))
        saved, search = through_disk(search.state_dict()), new(**options)
        search.load_state_dict(saved)
    assert summary(search.result) == summary(minimize(valley, START, **{"budget": 50, **options}))
    assert search.ask().shape == (0, 3)


def test_the_result_so_far_holds_every_answer():
    search, seen = new(), []
    assert math.isnan(search.result.loss)
    for _ in range(12):
        point = search.ask()[-1]
        search.tell(point, loss := float(valley(point)))
        seen.append(loss)
        result = search.result
        assert (result.loss, result.queries, result.reason) == (min(seen), len(seen), "")


@seeds(3)
@pytest.mark.parametrize("failure", [math.nan, None])
def test_failed_calls_are_outlived(failure, seed):
    rng = random.Random(seed)
    with pytest.warns(RuntimeWarning, match="non-finite"):
        result = finish(
            new(budget=100, seed=seed), lambda x: failure if rng.random() < 0.15 else valley(x)
        )
    assert result.loss < 1e-2 and result.queries == 100


@seeds(3)
def test_earlier_points_are_the_start_and_teach_the_surrogate(seed):
    torch.manual_seed(seed)
    matrix = torch.eye(5, dtype=F64) + 0.9

    def bowl(x):
        return (x - 1) @ matrix @ (x - 1)

    points = 1 + 0.3 * torch.randn(30, 5, dtype=F64)
    losses = torch.stack([bowl(x) for x in points])
    search = new(torch.zeros(5, dtype=F64), budget=22, seed=seed)
    search.tell(points.numpy(), losses.numpy())
    assert torch.equal(search.ask()[0], points[losses.argmin()])
    assert (search.result.loss, search.result.queries) == (losses.min(), 0)
    alone = finish(new(points[losses.argmin()], budget=22, seed=seed), bowl)
    assert finish(search, bowl).loss < 1e-3 * alone.loss


@pytest.mark.filterwarnings("error")
def test_points_may_come_back_rounded_and_in_any_container():
    search = new(np.zeros((2, 1)), bounds=(-1, 0.5))
    while not search.done:
        points = search.ask()
        assert points.shape[1:] == (2, 1) and points.max() <= 0.5
        search.tell([*points.float().numpy()], (points - 1).square().sum((1, 2)).tolist())
    assert search.result.x.tolist() == [[0.5], [0.5]]


def test_a_point_that_was_not_asked_for_is_kept_with_a_warning():
    search = new()
    wanted = search.ask()
    with pytest.warns(RuntimeWarning, match="not waiting for"):
        search.tell([1.0, 1.0, 1.0], 0.0)
    assert torch.equal(search.ask(), wanted) and finish(search).x.tolist() == [1, 1, 1]


def test_a_checkpoint_file_holds_every_answer(tmp_path):
    while not (search := new(budget=20, checkpoint=tmp_path / "run.pt")).done:
        point = search.ask()[0]
        search.tell(point, valley(point))
    assert summary(search.result) == summary(minimize(valley, START, budget=20))


def test_bad_input_is_named_and_changes_nothing():
    search = new()
    points, state = search.ask(), search.state_dict()
    wrong = {
        "2 losses": lambda: search.tell(points[:1], [1.0, 2.0]),
        r"shape \(3,\)": lambda: search.tell(points[:, :2], [1.0] * len(points)),
        "another x0": lambda: search.load_state_dict(new([0.0] * 3).state_dict()),
        "not a state": lambda: search.load_state_dict({}),
        "Upgrade": lambda: search.load_state_dict({**state, "ask_tell": 99}),
        "of ZOSGD": lambda: search.load_state_dict(new(optimizer=zo.ZOSGD).state_dict()),
        "damaged": lambda: search.load_state_dict({**state, "state": {}}),
    }
    for message, attempt in wrong.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    assert summary(finish(search)) == summary(finish(new()))
    with pytest.raises(TypeError, match="constraints"):
        new(constraints=[])
