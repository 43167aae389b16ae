import numpy as np
import pytest
import torch
from scipy import optimize

from tests.helpers import F64, rotated, seeds
from torch_zo.blackbox.subproblems.ball import Box, in_ball, in_ball_and_box


@seeds(3)
@pytest.mark.parametrize("values", [[1, 5, 9], [-2, 1, 3], [0, 0, 0]])
@pytest.mark.parametrize("slope", [0.0, 0.1, 10.0])
def test_no_point_of_the_ball_is_lower(seed, values, slope):
    torch.manual_seed(seed)
    hessian, gradient = rotated(values, seed), slope * torch.randn(3, dtype=F64)
    points = torch.randn(4000, 3, dtype=F64).renorm(2, 0, 1.0)
    points[0] = in_ball(gradient, hessian, 1.0)
    losses = points @ gradient + (points @ hessian * points).sum(1) / 2
    assert points[0].norm() < 1.011 and losses[0] <= losses.min() + 1e-9


@seeds(6)
@pytest.mark.parametrize("radius", [0.5, np.inf])
def test_a_convex_problem_in_a_slanted_box_matches_slsqp(seed, radius):
    rng, hessian = np.random.default_rng(seed), rotated([1, 2, 5, 9, 20], seed).numpy()
    gradient, rows = 5 * rng.normal(size=5), np.eye(5) + 0.3 * rng.normal(size=(5, 5))
    low, high = -rng.choice([0, 0.2, 9], 5), rng.choice([0.1, 0.3, 9], 5)

    def loss(u):
        return gradient @ u + u @ hessian @ u / 2

    ball = optimize.NonlinearConstraint(lambda u: u @ u, -np.inf, min(radius, 99) ** 2)
    constraints = [optimize.LinearConstraint(rows, low, high), ball]
    best = optimize.minimize(loss, np.zeros(5), method="SLSQP", constraints=constraints).fun
    box = Box(*map(torch.tensor, (rows, low, high)))
    found = in_ball_and_box(torch.tensor(gradient), torch.tensor(hessian), radius, box).numpy()
    assert (low - 1e-9 <= rows @ found).all() and (rows @ found <= high + 1e-9).all()
    assert loss(found) <= best + 1e-3 and np.linalg.norm(found) < 1.011 * radius
