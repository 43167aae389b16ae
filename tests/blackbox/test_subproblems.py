"""The quadratic programs of BFGS and of SQP, beside SciPy's solvers."""

import pytest
import torch
from scipy import optimize

from tests.helpers import F64, rotated, seeds
from torch_zo.blackbox.subproblems.box import in_box
from torch_zo.blackbox.subproblems.elastic import in_ball_elastic


@seeds(5)
def test_between_bounds(seed):
    torch.manual_seed(seed)
    hessian, gradient = rotated(torch.logspace(0, 3, 30), seed), 50 * torch.randn(30, dtype=F64)
    low, high = -torch.rand(30, dtype=F64) * (torch.arange(30) > 5), torch.rand(30, dtype=F64)
    root = torch.linalg.cholesky(hessian)
    side = -torch.linalg.solve(root, gradient)
    expected = optimize.lsq_linear(root.T, side, (low.numpy(), high.numpy()), "bvls").x
    assert in_box(gradient, hessian, low, high).numpy() == pytest.approx(expected, abs=1e-8)


@seeds(5)
def test_in_a_ball_under_constraints(seed):
    """The conditions of Karush, Kuhn and Tucker prove the minimum of a convex program."""
    torch.manual_seed(seed)
    hessian, gradient = rotated([0, 0, 0.1, 0.3, 1], seed), torch.randn(5, dtype=F64)
    rows, equal = torch.randn(8, 5, dtype=F64), torch.arange(8) < 2
    rows[-1] = rows[0]
    values = -rows @ (0.1 * torch.randn(5, dtype=F64)) - torch.rand(8) * ~equal
    point, multipliers = in_ball_elastic(gradient, hessian, rows, values, equal, equal & False)
    reached, pull = rows @ point + values, gradient + hessian @ point + multipliers @ rows
    assert reached.max() < 1e-9 and (multipliers * reached).abs().max() < 1e-8
    assert (
        reached[equal].min() > -1e-9 and multipliers[~equal].min() >= 0 and point.norm() < 1 + 1e-9
    )
    # Multipliers of size 1 are differences of numbers of size 1e4, so they are less exact.
    residual, active = pull + pull.norm() * point, torch.cat([rows[reached > -1e-9], point[None]])
    assert (
        residual - residual @ active.pinverse() @ active
    ).norm() < 1e-5 and residual.norm() < 1e-3


def test_conflicting_constraints_yield_to_firm_ones():
    rows, values = (
        torch.tensor([[-1.0, 0], [1, 0]], dtype=F64),
        torch.tensor([0.8, -0.3], dtype=F64),
    )
    flags, gradient = torch.tensor([False, True]), torch.tensor([1.0, 0], dtype=F64)
    point, _ = in_ball_elastic(
        gradient, torch.eye(2, dtype=F64), rows, values, flags & False, flags
    )
    assert point.tolist() == pytest.approx([0.3, 0], abs=1e-7)
