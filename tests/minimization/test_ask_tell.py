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
@pytest.mark.sampled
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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "written",
    [
        lambda x: round(x, 2),
        lambda x: float(f"{x:.3g}"),
        lambda x: math.trunc(1e4 * x) / 1e4,
        lambda x: float(str(np.float32(x))),
    ],
    ids=["two decimals", "three digits", "cut off", "printed float32"],
)
def test_a_search_on_rounded_points_ends_at_one_that_was_measured(written):
    search, told = new(budget=80, batch_size=4), {}
    for _ in range(80):
        points = [tuple(map(written, point)) for point in search.ask().tolist()]
        told |= {point: float(valley(torch.tensor(point, dtype=F64))) for point in points}
        search.tell(points, [told[point] for point in points])
    result = search.result
    assert search.done and told[tuple(result.x.tolist())] == result.loss < 0.01


@pytest.mark.parametrize(
    "x0, own", [([1e5, 0.1], [1e5, 0.3]), ([2459000.5, 1.0], [2459003.7, 1.0]), ([1e-6], [2e-6])]
)
def test_a_point_of_ones_own_is_kept_and_answers_no_other(x0, own):
    search = new(x0)
    wanted = search.ask()
    search.tell(own, 0.0)
    assert torch.equal(search.ask(), wanted) and search.result.x.tolist() == own


def test_rounds_that_answer_nothing_are_refused_and_their_points_kept():
    search = new()
    with pytest.raises(ValueError, match="For 3 rounds.*as ask"):
        for loss in range(9, 0, -1):
            search.tell(search.ask()[0] + 0.3 / loss, loss)
    assert search.result.loss == 7 and finish(search).loss < 0.1


@pytest.mark.parametrize("kept_in", ["file", "state saved before asking"])
@pytest.mark.sampled
def test_a_lab_may_tell_ask_and_leave_in_each_round(tmp_path, kept_in):
    options = {"batch_size": 4, "checkpoint": tmp_path / "lab.pt" if kept_in == "file" else None}
    search = new(**options)
    for _ in range(50):
        state, points, search = search.state_dict(), search.ask(), new(**options)
        if kept_in != "file":
            search.load_state_dict(state)
        search.tell(points, [valley(x) for x in points])
    assert summary(search.result) == summary(minimize(valley, START, budget=50, batch_size=4))


def test_two_users_of_one_file_lose_no_answer(tmp_path):
    users = [new(batch_size=4, checkpoint=tmp_path / "lab.pt") for _ in range(2)]
    while len(points := users[0].ask()):
        for at, point in enumerate(points):
            users[1 - at % 2].tell(point, valley(point))
    assert summary(users[0].result) == summary(minimize(valley, START, budget=50, batch_size=4))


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
