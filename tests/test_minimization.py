import numpy as np
import pytest
import torch

import torch_zo as zo


def bowl(x):
    return (x - 2).square().sum() + 1


def minimize(*args, **options):
    return zo.minimize(*args, progress=False, seed=0, **options)


@pytest.mark.parametrize("budget", [1, 7, 60])
def test_the_budget_is_never_exceeded(budget):
    calls, start = [], torch.zeros(2, 3)
    result = minimize(lambda x: calls.append(1) or bowl(x), start, budget=budget)
    assert result.queries == len(calls) == budget and result.reason == "budget"
    assert result.x.shape == (2, 3) and result.loss == bowl(result.x) and not start.any()
    assert result.history[-1] == (budget, result.loss)


def test_it_stops_by_itself_and_takes_arrays():
    result = minimize(lambda x: np.sum((np.asarray(x) - 2) ** 2) + 1, np.zeros(4, dtype=int))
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
