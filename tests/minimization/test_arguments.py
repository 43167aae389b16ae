"""An argument is read as it was meant, or refused."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import Bounds, NonlinearConstraint

import torch_zo as zo
from tests.helpers import F64, minimize, vector

pytestmark = pytest.mark.filterwarnings("error")
INF = math.inf


def box(bounds, shape):
    (group,) = zo.ZOSGD([vector(torch.zeros(shape))], bounds=bounds).param_groups
    return [torch.as_tensor(side, dtype=F64).expand(shape).tolist() for side in group["bounds"]]


@pytest.mark.parametrize(
    "bounds, low, high",
    [
        ([(0, 1)], [0], [1]),
        ([(0, 1), (0, 1)], [0, 0], [1, 1]),
        (((0, 1), (0, 1)), [0, 0], [1, 1]),
        (np.array([[-1, 1], [-1, 1]]), [-1, -1], [1, 1]),
        (2 * [np.array([-1, 1])], [-1, -1], [1, 1]),
        ([(0, 1), (0, 5)], [0, 0], [1, 5]),
        ([(0, 9), (2, 3)], [0, 2], [9, 3]),
        ([(0, None), (1, None)], [0, 1], [INF, INF]),
        ([(0, 1), (2, 2), (None, 4)], [0, 2, -INF], [1, 2, 4]),
        (np.array([[0, 1]] * 3), [0] * 3, [1] * 3),
        ([(0, 1), (2, 3), (4, 5), (6, 7)], [[0, 2], [4, 6]], [[1, 3], [5, 7]]),
        ((0, 1), [0, 0], [1, 1]),
        ([[0, 0], [1, 1]], [0, 0], [1, 1]),
        (([0, 0], [1, 2]), [0, 0], [1, 2]),
        (([3, 0], [4, 2]), [3, 0], [4, 2]),
        ((None, [1, 2]), [-INF, -INF], [1, 2]),
        ((np.array([0, 1]), np.array([10, 5])[::-1]), [0, 1], [5, 10]),
        (np.array([[0, 1, 2], [5, 6, 7]]), [0, 1, 2], [5, 6, 7]),
        (Bounds([0, 1], [5, 10]), [0, 1], [5, 10]),
    ],
    ids=str,
)
def test_bounds_that_have_one_reading(bounds, low, high):
    assert box(bounds, np.shape(low)) == [low, high]


@pytest.mark.parametrize(
    "bounds", [[(0, 1), (5, 10)], [(0, 1), (2, 2)], ([0, 1], [5, 10]), np.array([[0, 1], [2, 3]])]
)
def test_bounds_that_have_two_readings_are_refused(bounds):
    with pytest.raises(ValueError, match="could be a .low, high. pair for each"):
        minimize(torch.sum, [0.5, 0.5], bounds=bounds)


def test_pairs_give_the_minimum_inside_them():
    result = minimize(lambda x: (x - 0.5).square().sum(), [0.2, 0.2], bounds=[(0, 1), (0, 0.4)])
    assert result.x.tolist() == pytest.approx([0.5, 0.4])


@pytest.mark.parametrize(
    "fun", [lambda x: x.sum() <= 1, lambda x: x.numpy() <= 1, lambda x: [x[0], float(x[1]) < 1]]
)
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_a_constraint_that_compares_is_refused(fun, kind):
    with pytest.raises(TypeError, match="True or False"):
        minimize(torch.sum, [0, 0], constraints={"type": kind, "fun": fun})


def test_what_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="common_random"):
        minimize(torch.sum, [0, 0], common_random=True, batch_size=4)
    with pytest.raises(ValueError, match="keep_feasible"):
        minimize(torch.sum, [0], constraints=NonlinearConstraint(sum, 0, 1, keep_feasible=True))


def read_only(values):
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "form",
    [
        lambda values: pd.Series(values, index=[5, 6]),
        lambda values: pd.Series(values, dtype="Float64"),
        lambda values: values[::-1].copy()[::-1],
        lambda values: values.astype(">f8"),
        lambda values: values.astype(object),
        lambda values: values.astype(np.longdouble),
        lambda values: [np.array(each) for each in values],
        read_only,
    ],
)
def test_arrays_of_any_kind_serve_as_start_bounds_residuals_and_constraints(form):
    result = zo.least_squares(
        lambda x: form(x.numpy() - [1, 5]),
        form(np.zeros(2)),
        bounds=(-1, form(np.array([0.5, 9]))),
        constraints={"type": "ineq", "fun": lambda x: form(2 - x.numpy())},
        budget=30,
        progress=False,
        seed=0,
    )
    assert result.x.tolist() == pytest.approx([0.5, 2], abs=1e-5)
