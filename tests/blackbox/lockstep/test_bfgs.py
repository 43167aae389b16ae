"""BFGS beside its equations, with autograd's gradient, in the inverse form of the update."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, probes_of, rotated, seeds, vector

D = 34
MATRIX = rotated(torch.logspace(0, 1, D))


def f(x):
    return x @ MATRIX @ x / 2 + (x / 2).cosh().sum()


def gradient(x):
    return torch.func.grad(f)(x)


@seeds(2)
def test_each_trial_is_the_quasi_newton_step(seed):
    x = vector(torch.linspace(1, 2, D))
    opt = zo.HARP([x], seed=seed)
    opt.step(lambda: f(x))
    path = [x.detach().clone()]
    opt.step(lambda: f(x))
    measured = torch.func.hessian(f)(path[0]).diagonal()
    for _ in range(4):
        path.append(x.detach().clone())
        pairs = [(b - a, gradient(b) - gradient(a)) for a, b in zip(path, path[1:])]
        trial, steps = probes_of(opt, x, f)[1 + D] - path[-1], []
        # The curvatures lie within a factor 10, so their damped form is a constant.
        for diagonal in (measured, torch.ones_like(measured)):
            s, y = pairs[-1]
            inverse = torch.diag((s * s) @ diagonal / (s @ y) / diagonal)
            for s, y in pairs:
                left = torch.eye(D, dtype=F64) - s.outer(y) / (s @ y)
                inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
            steps.append(-inverse @ gradient(path[-1]))
        assert min((trial - each).norm() / trial.norm() for each in steps) < 1e-4
        s, y = pairs[-1]
        assert (opt.hessian() @ s).numpy() == pytest.approx(y.numpy(), abs=1e-4 * float(y.norm()))
    assert opt.algorithm == "bfgs"
