"""The hinge method beside its equations, on two batches that recur."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, drawn, rotated, seeds, vector

D, MU = 20, 0.2
NORMALS = 1 + rotated(torch.linspace(-1, 2, D))[:2]
START = torch.linspace(-0.1, 0.1, D, dtype=F64)


def penalty(x):
    return MU / 2 * x @ x


def hinge(x, batch):
    return (2 + batch - x @ NORMALS[batch] + 0.05 * x.sin().sum(-1)).clamp(min=0)


def centred(values):
    return values - values.mean()


def slope_of(predicted, found):
    return predicted @ found / (predicted @ predicted or 1)


def estimate(x, batch, rows, spreads, c, remembered):
    """ĝ, the probes' estimates of g·ĝ and g·r, and the gradient to remember."""
    excess, axis, rows = hinge(x, batch), -x / x.norm(), rows * spreads
    across = torch.eye(D) - axis.outer(axis)
    along = (hinge(x + c * axis, batch) - excess) / c
    slopes = centred((hinge(x + c * rows, batch) - excess) / c - along * rows @ axis)

    known = along * axis
    if remembered is not None:
        recalled, lowest = across @ remembered, -excess / c - rows @ known
        doubt = 1 - slope_of(centred((rows @ recalled).maximum(lowest)), slopes)
        recalled = (1 - 0.6 * doubt.clamp(0, 1)) * recalled
        known, slopes = known + recalled, slopes - centred((rows @ recalled).maximum(lowest))
    error = across @ (slopes @ rows)

    weight = 1.75 / (axis * spreads).square().sum() / (len(rows) - 1)
    square = weight * slopes @ slopes + known @ known
    learned = known + 0.6 * slope_of(centred(rows @ error), slopes) * error
    return known + weight * slopes @ rows, square, -along * MU * x.norm(), learned


def checked(x, target, batch):
    """The first of four ever shorter moves that raises either the closure or the sum by nothing."""
    for _ in range(4):
        if hinge(target, batch) - hinge(x, batch) <= max(0, penalty(x) - penalty(target)):
            return target
        target = x.lerp(target, 0.25)
    return x


@seeds(3)
@pytest.mark.parametrize("gains", [{}, {"lr": 0.05, "eps": 0.01}], ids=["calibrated", "given"])
def test_steps_and_gains(gains, seed):
    x, theta, memory = vector(START), START, torch.zeros(2, D, dtype=F64)
    opt = zo.HARP([x], penalty=penalty, floor=0, seed=seed, **gains)
    mean_excess, reach, floored_at = 0.0, 0.0, -99
    for k in range(1, 41):
        batch, weight, moved = k % 2, min(1, 4 / k), theta - START
        opt.step(lambda batch=batch: hinge(x, batch))
        excess, gradient, square, along = hinge(theta, batch), 0, 1, 0
        mean_excess += weight * (excess - mean_excess)
        if excess:
            variances = (moved**2 / moved.square().mean() + 0.1) ** 0.35
            spreads = (variances / variances.mean()).sqrt() if k > 10 else 1
            rows = drawn("gaussian", seed, k - 1, 16, [D])
            remembered = None if gains else memory[batch]
            found = estimate(theta, batch, rows, spreads, opt.last_eps[0], remembered)
            gradient, square, along, memory[batch] = found
            reach += (weight if reach else 1) * (excess / square.sqrt() - reach)
        else:
            floored_at = k
        curvature = max(MU, 4 * mean_excess / max(moved.norm(), 7 * reach) ** 2)
        a = gains.get("lr", 5 / (curvature * (k + 15)))
        share = ((excess - a * along) / (a * square)).clamp(0, 1)
        target = theta - a * (MU * theta + share * gradient)
        theta = target if k - floored_at <= 8 else checked(theta, target, batch)
        torch.testing.assert_close(x.detach(), theta, atol=1e-6, rtol=0)
    assert opt.algorithm == "hinge" and floored_at > 0
