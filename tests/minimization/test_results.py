import itertools
import math
import random

import numpy as np
import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, UNTUNED, minimize, run, seeds, vector


def bowl(x):
    return (x - 2).square().sum() + 1


@pytest.mark.parametrize("budget", [1, 7, 60])
def test_the_budget_is_never_exceeded(budget):
    calls, start = [], torch.zeros(2, 3)
    result = minimize(lambda x: calls.append(1) or bowl(x), start, budget=budget)
    assert result.queries == len(calls) == budget and result.reason == "budget"
    assert result.x.shape == (2, 3) and result.loss == bowl(result.x) and not start.any()
    assert result.history[-1] == (budget, result.loss)


@seeds(3)
def test_it_stops_by_itself_and_takes_arrays(seed):
    result = minimize(
        lambda x: np.sum((np.asarray(x) - 2) ** 2) + 1, np.zeros(4, dtype=int), seed=seed
    )
    assert result.reason == "stalled" and result.queries < 1000
    assert result.x.tolist() == pytest.approx([2] * 4)


def test_target_callback_and_options():
    assert minimize(bowl, [0.0], target=1.01).reason == "target"
    result = minimize(bowl, [0.0], callback=lambda so_far: len(so_far.history) == 3)
    assert result.reason == "callback" and len(result.history) == 4
    result = minimize(lambda x: -bowl(x), [0.0], optimizer=zo.ZOSGD, maximize=True, bounds=(0, 1))
    assert result.x.item() == 1 and result.loss == -2


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="x0"):
        minimize(bowl, [float("nan")])
    with pytest.raises(ValueError, match="budget"):
        minimize(bowl, [0.0], budget=0)
    with pytest.raises(ValueError, match="restarts"):
        minimize(bowl, [0.0], restarts=-1)
    with pytest.raises(TypeError, match="executor"):
        minimize(bowl, [0.0], executor=4)


@pytest.mark.parametrize("method", [zo.HARP, zo.ZOSGD])
@pytest.mark.parametrize("budget", [4, 25])
def test_a_fixed_function_gets_its_best_point_however_the_budget_falls(method, budget):
    seen = []
    result = minimize(
        lambda x: seen.append(bowl(x)) or seen[-1], [0.0] * 5, budget=budget, optimizer=method
    )
    assert result.loss == min(seen) == bowl(result.x)


@seeds(3)
def test_a_probe_outside_the_bounds_is_no_answer(seed):
    options = {"bounds": (-0.4, 0.4), "probe_inside": False, "eps": 0.5, "optimizer": zo.ZOSGD}
    result = minimize(lambda x: 1 - x @ x, [0.5] * 4, target=0, budget=100, seed=seed, **options)
    assert result.reason == "budget" and result.x.abs().max() <= 0.4 and result.loss > 0


@seeds(3)
@pytest.mark.parametrize("levels", [False, True], ids=["gaussian", "two levels"])
def test_in_noise_the_answer_is_not_the_luckiest_probe(seed, levels):
    rng = random.Random(seed)

    def noisy(x):
        return bowl(x) + (-30.0 * (rng.random() < 0.03) if levels else rng.gauss(0, 1))

    result = minimize(noisy, [0.0] * 3, budget=900, seed=seed)
    assert bowl(result.x) < 3


@seeds(3)
def test_a_lucky_first_call_does_not_make_the_start_the_answer(seed):
    calls = itertools.count()
    result = minimize(
        lambda x: bowl(x) - 30.0 * (next(calls) % 40 == 0), [0.0] * 3, budget=900, seed=seed
    )
    assert bowl(result.x) < 3


def test_a_target_needs_more_than_one_lucky_draw():
    calls, rng = itertools.count(), random.Random(0)
    result = minimize(
        lambda x: -9.0 if next(calls) % 37 == 20 else bowl(x) + rng.gauss(0, 0.1),
        [0.0],
        target=-5,
        budget=200,
    )
    assert result.reason == "budget"


def test_a_failed_last_call_does_not_hide_a_good_point():
    calls = itertools.count(1)
    with pytest.warns(RuntimeWarning, match="non-finite"):
        result = minimize(
            lambda x: math.nan if next(calls) in (9, 60) else bowl(x), [0.0], budget=60
        )
    assert result.loss == pytest.approx(1)


def test_a_function_that_breaks_down_leaves_the_best_point():
    calls = itertools.count()
    with pytest.warns(RuntimeWarning) as caught:
        result = minimize(lambda x: bowl(x) if next(calls) < 50 else math.nan, [0.0])
    assert result.reason == "failed" and result.loss == bowl(result.x) < 1.01
    assert "stopped early" in str(caught[-1].message)
    with pytest.warns(RuntimeWarning), pytest.raises(FloatingPointError, match="in a row"):
        minimize(lambda x: math.nan, [0.0])


@pytest.mark.parametrize("at", [0, 3, 40])
def test_ctrl_c_returns_the_best_so_far(at):
    seen = []

    def interrupted(x):
        if len(seen) == at:
            raise KeyboardInterrupt
        seen.append(bowl(x))
        return seen[-1]

    result = minimize(interrupted, [0.0] * 3)
    assert result.reason == "interrupted" and result.queries == at + 1
    assert result.loss == min(seen) == bowl(result.x) if at else math.isnan(result.loss)


def test_given_gains_return_the_last_iterate_unless_it_diverged():
    x = vector([0.0] * 3)
    run(zo.ZOSGD([x], 0.2, 0.1, seed=0), lambda: bowl(x), 10)
    options = {"optimizer": zo.ZOSGD, "eps": 0.1, "budget": 21}
    assert torch.equal(minimize(bowl, [0.0] * 3, lr=0.2, **options).x, x)
    assert minimize(bowl, [0.0] * 3, lr=5.0, **options).loss < 14


@pytest.mark.parametrize("method", UNTUNED)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_the_function_is_never_called_outside_its_bounds(method, dtype):
    low, high, seen = torch.tensor([0.1, -1, 0.3], dtype=F64), 0.3, []
    start = torch.tensor([-5.0, 0.0, 9.0], dtype=dtype)
    options = {"optimizer": method, "budget": 150, "restarts": 1}
    minimize(lambda x: seen.append(x) or bowl(x), start, bounds=(low, high + 1e-7), **options)
    seen = torch.stack(seen).double()
    assert (seen >= low).all() and (seen <= high + 1e-7).all()


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("bounds", [(0, 1e5), (0, 1e30), (-1e30, 1e30), (-1e300, 1e12)])
def test_a_huge_bound_is_no_scale(bounds, size):
    assert (
        minimize(bowl, [0.0] * size, bounds=bounds, target=1 + 1e-6, budget=500).reason == "target"
    )


def test_an_engine_that_cannot_keep_probes_inside_says_so():
    with pytest.raises(ValueError, match="outside the bounds"):
        minimize(bowl, [0.0], bounds=(0, 1), engine="per_tensor")
    assert (
        minimize(
            bowl, [0.0], bounds=(0, 1), engine="per_tensor", probe_inside=False, budget=60
        ).loss
        < 5
    )
