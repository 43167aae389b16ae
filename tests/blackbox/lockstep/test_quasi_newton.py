"""The quasi-Newton method beside its equations. The random columns are read from its probes."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import probes_of, rotated, seeds, vector

D = 6
MATRIX = rotated(torch.logspace(0, 2, D))


def f(x):
    """Its minimum is far from zero, so that the limit on a probe's length plays no part."""
    return (x - 100) @ MATRIX @ (x - 100) / 2 + (x - 100).cosh().sum()


def measured(f, x, points, count, estimate):
    """Columns aᵢ with their slopes and curvatures, from a step's first `count` pairs of probes."""
    probes = points[1 : 1 + 2 * count : 2] - x
    radii = (probes @ estimate * probes).sum(1).sqrt()
    columns = probes / radii[:, None]
    torch.testing.assert_close(columns @ estimate @ columns.T, torch.eye(count).to(x))
    plus, minus = (torch.stack([f(x + side * probe) for probe in probes]) for side in (1, -1))
    return columns, (plus - minus) / (2 * radii), (plus + minus - 2 * f(x)) / radii**2


def rescaled(columns, ratios):
    return columns.inverse() @ ratios.diag() @ columns.inverse().T


def bfgs(estimate, s, y):
    return estimate + y.outer(y) / (y @ s) - (estimate @ s).outer(estimate @ s) / (s @ estimate @ s)


def started(seed, steps, **options):
    """After so many steps, which calibrate and show whether the closure is one function."""
    x = vector(torch.linspace(103, 106, D))
    opt = zo.HARP([x], engine="quasi_newton", seed=seed, **options)
    for _ in range(steps):
        opt.step(lambda: f(x))
    return x, opt, x.detach().clone(), opt.hessian().to_dense()


@seeds(3)
def test_whole_gradients(seed):
    x, opt, theta, estimate = started(seed, 1)
    earlier = None
    for _ in range(4):
        points = probes_of(opt, x, f)
        columns, slopes, ratios = measured(f, theta, points, D, estimate)
        gradient = columns.inverse() @ slopes
        estimate = rescaled(columns, ratios.abs().clamp(min=0.3))
        if earlier is not None:
            estimate = bfgs(estimate, theta - earlier[0], gradient - earlier[1])
        earlier, newton = (theta, gradient), -estimate.inverse() @ gradient
        trials = points[1 + 2 * D :]
        torch.testing.assert_close(trials[0], theta + newton)
        theta = theta + opt.last_lr[0] * newton
        torch.testing.assert_close([x.detach(), min(trials, key=f)], [theta, theta])
        torch.testing.assert_close(opt.hessian().to_dense(), estimate, atol=1e-6, rtol=1e-6)


@seeds(3)
@pytest.mark.parametrize("batches", [False, True], ids=["line search", "gain"])
def test_blocks_of_a_diagonal(batches, seed):
    x, opt, theta, estimate = started(seed, 3, hessian="diagonal", samples=2)
    start = theta
    for cycle in range(1, 4):
        blocks = []
        for k in range(3):

            def loss(x, shift=batches * (3 * cycle + k) / 100):
                return f(x - shift)

            points = probes_of(opt, x, loss)
            points = points[(points == theta).all(1).sum() - 1 :]  # A change prompts repeats.
            columns, slopes, ratios = measured(loss, theta, points, 2, estimate)
            ratios = 1 + (ratios - 1) / (1 + cycle) if batches else ratios
            blocks.append((columns, ratios.clamp(min=0.3)))
            theta = theta - opt.last_lr[0] * (slopes / blocks[-1][1]) @ columns
            torch.testing.assert_close(x.detach(), theta)
            theta = x.detach().clone()
        estimate = rescaled(*map(torch.cat, zip(*blocks)))
        torch.testing.assert_close(opt.hessian().to_dense(), estimate, atol=1e-6, rtol=1e-6)
    assert f(theta) < f(start)
