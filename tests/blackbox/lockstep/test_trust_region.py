"""The trust-region method beside its equations. Only the jittered points are read from its run.

The reference fits polynomial coefficients by least squares, where the package solves for a kernel.
"""

import torch

import torch_zo as zo
from tests.helpers import F64, probes_of, seeds, vector

D, FITTED, RHO = 3, 24, 0.003
START = torch.tensor([-1.2, 1.0, 0.8], dtype=F64)


def f(x):
    return (10 * (x[..., 1:] - x[..., :-1].sinh()) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def fit(u, rises, prior):
    """The gradient, the Hessian, and the gradient's posterior covariance."""
    square = (u[:, :, None] * u[:, None]).flatten(1)
    cube, fourth = ((square[:, :, None] * each[:, None]).flatten(1) for each in (u, square))
    terms = torch.cat([square, RHO**0.5 * cube, RHO * fourth], 1) / 2
    steepness = rises.abs() / (u.norm(dim=1) + u.norm(dim=1) ** 2)
    outlying = (steepness / (100 * steepness.median())) ** 4
    weights = (terms.square().sum(1) * (outlying + 1e-12)).rsqrt()
    data = torch.cat([u, terms], 1) * weights[:, None]
    inverse = torch.cat([data, torch.eye(data.shape[1], dtype=F64)[D:]]).pinverse()
    found = inverse[:, : len(u)] @ ((rises - square @ prior.flatten() / 2) * weights)
    return found[:D], prior + found[D : D + D * D].view(D, D), inverse[:D] @ inverse[:D].T


def lowest_within(radius, gradient, hessian):
    """By bisection on the multiplier of the constraint."""
    low = max(0.0, -torch.linalg.eigvalsh(hessian)[0])
    high = low + gradient.norm() / radius
    for _ in range(60):
        move = -torch.linalg.solve(hessian + (low + high) / 2 * torch.eye(D, dtype=F64), gradient)
        low, high = ((low + high) / 2, high) if move.norm() > radius else (low, (low + high) / 2)
    return move


def stretch(hessian):
    """|H|^(−0.05), scaled to keep the volume."""
    values, vectors = torch.linalg.eigh(hessian)
    logs = values.abs().log()
    logs = logs.maximum(logs.mean() - torch.tensor(50.0).log())
    logs = (logs - logs.mean()).minimum(torch.tensor(50.0).log())
    return vectors * (-0.05 * logs).exp() @ vectors.T


@seeds(3)
def test_each_trial_point(seed):
    x = vector(START)
    opt = zo.HARP([x], seed=seed)
    points = torch.cat([probes_of(opt, x, f)[1:] for _ in range(3)])  # Less the repeated origins.
    shape, hessian = (0.4 * START.abs()).diag(), torch.zeros(D, D, dtype=F64)
    torch.testing.assert_close(
        points[: 1 + 2 * D], torch.cat([START[None], *(START + side * shape for side in (1, -1))])
    )
    used, failed, repairs, trials, shrinkage = 1 + 2 * D, False, 0, 0, 1
    while used < len(points):
        centre = min(points[:used], key=f)
        u, rises = (points[:used] - centre) @ shape.inverse().T, f(points[:used]) - f(centre)
        near = u.norm(dim=1).argsort()[1:FITTED]
        gradient, curved, covariance = fit(u[near], rises[near], shape.T @ hessian @ shape)
        hessian = shape.inverse().T @ curved @ shape.inverse()
        uncertain = int((torch.linalg.eigvalsh(covariance) > 2).sum()) * (repairs < D)
        if failed and uncertain:
            used, failed, repairs = used + min(uncertain, 2), False, repairs + min(uncertain, 2)
            continue
        move = shape.inverse() @ (points[used] - centre)
        length = float(move.norm())
        assert length < 1.0101  # The package solves for the radius to 1%.
        wanted = lowest_within(max(length, 1), gradient, curved)
        torch.testing.assert_close(move, wanted, atol=1e-3, rtol=0)
        ratio = (f(points[used]) - f(centre)) / (gradient @ move + move @ curved @ move / 2)
        used, failed, trials = used + 1 + min(uncertain, 1), ratio < 0.1, trials + 1
        if failed:
            factor, repairs = (0.9, repairs) if uncertain else (0.5, 0)
        else:
            factor, repairs = max(0.5, 2 * length if ratio > 0.7 else length), 0
        shape, shrinkage = factor * shape @ stretch(curved), min(shrinkage * factor, 1)
        if failed and shrinkage < 0.02:  # The test for a kink, which finds none.
            used, shrinkage = used + 4, 1
    assert opt.algorithm == "trust_region" and trials > 12
    assert torch.equal(x, min(points, key=f))
    torch.testing.assert_close(opt.hessian().to_dense(), hessian, atol=1e-2, rtol=1e-3)
