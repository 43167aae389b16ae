import numpy as np
import pytest
import torch
from scipy import optimize

from torch_zo.integrations.scipy import minimize as harp


def solve(fun=optimize.rosen, x0=(-1.2, 1.0), options=None, **more):
    return optimize.minimize(fun, x0, method=harp, options={"seed": 0, **(options or {})}, **more)


def test_arrays_go_in_and_a_result_comes_out():
    seen = []

    def fun(x, centre):
        seen.append(x)
        return np.array([np.sum((np.eye(3) @ x - centre) ** 2)])

    found = solve(fun, [0, 0, 0], args=(2.0,))
    assert isinstance(found, optimize.OptimizeResult) and found.success and found.status == 0
    assert {type(x) for x in [*seen, found.x]} == {np.ndarray} and found.nfev == len(seen)
    assert found.x == pytest.approx([2, 2, 2]) and found.fun == fun(found.x, 2.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (0.3, None)], optimize.Bounds([-2, 0.3], 0.5), np.array([[-2, 0.5], [0.3, 9]])],
)
def test_bounds_mean_what_they_mean_in_scipy(bounds):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0.3
        return (x[0] - 1) ** 2 + (x[1] + x[0]) ** 2

    assert solve(fun, bounds=bounds, tol=1e-6).x == pytest.approx([0.35, 0.3])


def test_both_kinds_of_callback_are_called_and_can_stop_it():
    points, results = [], []
    assert solve(callback=points.append, options={"maxiter": 3}).nit == len(points) == 3

    def stop(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 2:
            raise StopIteration

    found = solve(callback=stop)
    assert (found.status, found.success, found.nit) == (99, False, 2)
    assert results[1].x.tolist() == points[1].tolist() and found.fun <= results[1].fun


def test_limits_are_reported_as_such():
    found = solve(options={"maxfev": 3e1})
    assert (found.nfev, found.success) == (30, False) and "evaluations" in found.message
    assert solve(options={"target": 1.0}).success
    assert solve(tol=1e-2).nfev < solve().nfev


def test_what_it_cannot_honour_is_named():
    with pytest.raises(ValueError, match="each of the 2 elements"):
        solve(bounds=[(0, 1)] * 3)
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: adaptive, xatol"):
        solve(options={"xatol": 1, "adaptive": True, "maxfev": 5, "hessian": "diagonal"})
    with pytest.warns(RuntimeWarning, match="does not use jac"):
        solve(jac=optimize.rosen_der, options={"maxfev": 5})


def test_counts_may_be_floats_and_the_function_may_use_autograd():
    def slope(x):
        point = torch.tensor(x, requires_grad=True)
        return float(torch.autograd.grad(point.square().sum(), point)[0].norm())

    assert solve(slope, options={"maxfev": np.inf, "maxiter": 2e0}).nit == 2


def test_tol_does_not_cancel_restarts():
    options = {"restarts": True, "maxfev": 400}
    assert solve(lambda x: x @ x, tol=1e-3, options=options).nfev == 400


@pytest.mark.slow
def test_constraints_get_arrays_and_a_failure_is_reported():
    def inside(x, radius):
        assert type(x) is np.ndarray
        return radius**2 - x @ x

    disc = {"type": "ineq", "fun": inside, "args": (1,), "jac": None}
    found, expected = (
        solve(constraints=disc),
        optimize.minimize(optimize.rosen, [0, 0], constraints=disc, tol=1e-12),
    )
    assert found.success and found.maxcv <= 1e-6 and found.x == pytest.approx(expected.x, abs=1e-4)
    with pytest.warns(RuntimeWarning, match="No feasible point"):
        found = solve(constraints=[disc, optimize.LinearConstraint([1, 0], 2)], tol=1e-2)
    assert not found.success and found.maxcv > 0.5 and "constraints" in found.message
