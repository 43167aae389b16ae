"""`least_squares`, and constraints. SciPy's solvers with derivatives give the answers."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import torch_zo as zo
from tests.helpers import F64, minimize, seeds

TIMES = torch.linspace(0, 4, 20, dtype=F64)
DATA = 300 * (-0.7 * TIMES).exp() + 0.02 + 3 * (7 * TIMES).sin()
START = [100.0, 0.2, 0.0]
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def decay(b):
    return b[0] * (-b[1] * TIMES).exp() + b[2] - DATA


def fit(residuals=decay, x0=START, **options):
    return zo.least_squares(residuals, x0, **{"progress": False, "seed": 0, **options})


def least(**options):
    return 2 * optimize.least_squares(lambda b: decay(torch.tensor(b)), START, **options).cost


def summary(result):
    return result.x.tolist(), result.loss, result.queries, result.violation, result.history


@seeds(3)
def test_a_curve_is_fitted_in_few_calls_and_the_run_stops(seed):
    assert fit(budget=40, seed=seed).loss == pytest.approx(least(), rel=1e-4)
    result = fit(seed=seed)
    assert result.reason == "stalled" and result.queries < 400
    assert result.loss == decay(result.x).square().sum() == pytest.approx(least(), rel=1e-8)
    assert result.algorithms == ["gauss_newton"] and result.violation == 0


@seeds(2)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_bounds_are_never_crossed(dtype, seed):
    low, high, seen = torch.tensor([0, 0, 1.0]), torch.tensor([250, 1e30, 1.0]), []
    start = torch.tensor(START, dtype=dtype)
    result = fit(
        lambda b: seen.append(b) or decay(b), start, bounds=(low, high), budget=50, seed=seed
    )
    seen = torch.stack(seen)
    assert (seen >= low).all() and (seen <= high).all() and result.x.dtype == dtype
    best = optimize.minimize_scalar(lambda k: float(decay([250, k, 1]).square().sum()), (0.1, 1))
    assert result.loss == pytest.approx(best.fun, rel=1e-4)


@seeds(3)
def test_noise_and_failed_calls_are_outlived(seed):
    torch.manual_seed(seed)
    calls = itertools.count(1)

    def flaky(b):
        return decay(b) + 0.5 * torch.randn(20) if next(calls) % 7 else math.nan

    with pytest.warns(RuntimeWarning, match="non-finite"):
        result = fit(flaky, budget=100, seed=seed)
    assert decay(result.x).square().sum() < 1.2 * least()


@pytest.mark.parametrize("start", [0.0, 1e-12, 1e6])
def test_the_start_may_be_far_from_its_scale(start):
    result = fit(lambda x: [x[0] - 1, (x[0] * x[1] - 2) / (1 + start)], [start, start], budget=150)
    assert result.x.tolist() == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x, total: x[0] + x[1] - total, "args": (1,)},
        [{"type": "ineq", "fun": lambda x: [1 - x.sum(), x[0] + 5]}],
        LinearConstraint([1, 1], ub=1),
        LinearConstraint(sparse.csr_array([[1.0, 1], [1, 0]]), [-1, -np.inf], [1, np.inf]),
        (NonlinearConstraint(lambda x: x.sum().exp(), 1, math.e), LinearConstraint([[0, 1]], -4)),
        2 * [LinearConstraint([1, 1], 1, 1)],
    ],
    ids=["eq", "ineq", "linear", "sparse", "mixed", "dependent"],
)
@pytest.mark.sampled
def test_scipys_forms_from_an_infeasible_start(constraints):
    centre = torch.tensor([2.0, 1.0])
    result = minimize(
        lambda x: (x - centre).square().sum(), [3, 3], constraints=constraints, budget=50
    )
    assert result.x.tolist() == pytest.approx([1, 0], abs=1e-4) and result.violation <= 1e-6
    assert result.algorithms == ["sqp"]


@seeds(3)
def test_hock_and_schittkowskis_problem_71(seed):
    result = minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=NonlinearConstraint(lambda x: (x.prod(), x @ x), [25, 40], [np.inf, 40]),
        target=17.0141,
        budget=150,
        seed=seed,
    )
    assert result.reason == "target" and result.loss > 17.0140 and result.violation <= 1e-6


def test_residuals_with_constraints_and_maximizing():
    centre = torch.tensor([3.0, 4.0])
    for result in (
        fit(lambda x: x - centre, [0, 0], constraints=DISC, budget=50),
        minimize(lambda x: x @ centre.double(), [0, 0], constraints=DISC, maximize=True, budget=50),
    ):
        assert result.x.tolist() == pytest.approx([0.6, 0.8], abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_constant_loss_does_not_stall_the_search_for_a_feasible_point():
    far = {"type": "eq", "fun": lambda x: x[0] - 1e9}
    assert minimize(lambda x: 0.0, [1.0], constraints=far, patience=1).violation <= 1e-6


def test_no_feasible_point_is_reported_with_the_closest():
    beyond = {"type": "ineq", "fun": lambda x: x[0] - 3}
    with pytest.warns(RuntimeWarning, match="No feasible point"):
        result = minimize(lambda x: x @ x, [0, 1], bounds=(-2, 2), constraints=beyond, target=9)
    assert (result.reason, result.violation, result.x[0]) == ("infeasible", 1, 2)


@seeds(2)
@pytest.mark.slow
def test_restarts_reach_another_part_of_the_feasible_set(seed):
    outside = {"type": "ineq", "fun": lambda x: x @ x - 1}
    options = {"bounds": (-2, 2), "constraints": outside, "budget": 900, "seed": seed}
    result = minimize(lambda x: (x + 0.5) ** 2, [1.5], restarts=True, target=0.2501, **options)
    assert result.reason == "target"


def test_workers_batches_and_resuming_change_nothing(tmp_path):
    options = {"constraints": LinearConstraint([1, 0, 1], ub=290), "budget": 30}
    whole, calls, path = fit(**options), itertools.count(), tmp_path / "fit.pt"
    with ThreadPoolExecutor(3) as pool:
        assert summary(fit(executor=pool, **options)) == summary(whole)
    batched = zo.Batched(lambda points: torch.stack([*map(decay, points)]))
    assert summary(fit(batched, batch_size=1, **options)) == summary(whole)
    with pytest.raises(ZeroDivisionError):
        fit(lambda b: decay(b) if next(calls) < 20 else 1 / 0, checkpoint=path, **options)
    resumed = fit(lambda b: next(calls) and decay(b), checkpoint=path, **options)
    assert summary(resumed) == summary(whole) and next(calls) == 1 + 31
    with pytest.raises(ValueError, match="another set of constraints"):
        fit(checkpoint=path)


def test_elements_that_the_residuals_leave_open_stay_near_their_start():
    assert fit(lambda x: x.sum() - 1, [0.0] * 3).x.tolist() == pytest.approx([1 / 3] * 3, abs=0.2)


def test_residuals_that_ignore_the_point_get_a_warning():
    with pytest.warns(RuntimeWarning, match="keeps returning the same"):
        assert fit(lambda x: DATA).reason == "stalled"


def test_bad_input_is_named():
    calls = itertools.count(1)
    wrong = {
        "numbers of residuals": lambda: fit(lambda b: decay(b)[: next(calls)]),
        "no residuals": lambda: fit(lambda b: []),
        "takes no 'maximize'": lambda: fit(maximize=True),
        "takes no 'optimizer'": lambda: minimize(sum, START, constraints=DISC, optimizer=zo.ZOSGD),
        "constraint's type": lambda: fit(constraints={"type": "leq", "fun": sum}),
        "needs a function": lambda: fit(constraints={"type": "eq"}),
        "got a builtin": lambda: fit(constraints=sum),
        "2 columns": lambda: fit(constraints=LinearConstraint([1, 1], 0)),
        "lb ≤ ub": lambda: fit(constraints=NonlinearConstraint(sum, 1, 0)),
        "has 2 limits": lambda: fit(constraints=NonlinearConstraint(abs, [0, 0], 1)),
        "a row for each": lambda: fit(zo.Batched(lambda points: DATA)),
    }
    for message, attempt in wrong.items():
        with pytest.raises((TypeError, ValueError), match=message):
            attempt()
