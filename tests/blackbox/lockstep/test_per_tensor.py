"""The per-tensor preconditioner beside its equations, with the gains that it reports."""

import math

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, drawn, rotated, seeds, vector
from torch_zo.directions import noise

SIZES = [5, 3]
OWNER = torch.tensor([0] * 5 + [1] * 3)
SCALES = torch.tensor([30.0, 0.1], dtype=F64)[OWNER]
MATRIX = SCALES.outer(SCALES) * rotated(torch.linspace(1, 2, 8))


def f(x):
    return x @ MATRIX @ x / 2


def updated(variances, traces):
    """Toward the mean curvature over the tensor's own, as far as the visits support that."""
    means = {i: sum(each) / len(each) for i, each in enumerate(traces) if each}
    usual, variances = sum(means.values()) / sum(SIZES[i] for i in means), variances.clone()
    for i, trace in means.items():
        gap, visits = math.log(usual * SIZES[i] / trace), len(traces[i])
        shrunk = math.copysign(max(abs(gap) - 3 / math.sqrt(visits), 0), gap)
        variances[i] = min(math.exp(shrunk), 2 * variances[i], 4**visits)
    return variances


@seeds(3)
@pytest.mark.parametrize("gains", [{}, {"lr": 1e-5, "eps": 0.01}], ids=["calibrated", "given"])
def test_steps_and_curvatures(gains, seed):
    theta = torch.linspace(1, 2, 8, dtype=F64)
    params = [vector(part) for part in theta.split(SIZES)]
    opt = zo.HARP(params, engine="per_tensor", seed=seed, **gains)
    variances, traces = torch.ones(2, dtype=F64), [[], []]
    for k in range(14):
        seen = []
        opt.step(lambda seen=seen: seen.append(torch.cat(params)) or f(seen[-1]))
        (a,), (c,), sigma = opt.last_lr, opt.last_eps, variances.sqrt()[OWNER]
        rows = drawn("rademacher", seed, k, 8, SIZES)
        central = torch.cdist(theta - c * sigma * rows, torch.stack(seen)).amin(1).max() < c / 99
        slopes = [
            (f(theta + c * v) - f(theta - central * c * v)) / (c + central * c)
            for v in sigma * rows
        ]
        theta = theta - a * sigma ** (-1 if gains else 1) * (torch.stack(slopes) @ rows) / 8
        torch.testing.assert_close(torch.cat(params).detach(), theta)
        if k % 2 == 0:
            index = k // 2 % 2
            alone = drawn("rademacher", seed, k, 1, SIZES, noise.SECOND)[0] * (index == OWNER)
            traces[index].append(float(alone @ MATRIX @ alone))
            variances = updated(variances, traces)
    means = torch.tensor(
        [sum(each) / len(each) / size for each, size in zip(traces, SIZES)], dtype=F64
    )
    torch.testing.assert_close(opt.hessian().diagonal(), means[OWNER], atol=0, rtol=1e-5)
    assert variances[1] > 8 * variances[0]
