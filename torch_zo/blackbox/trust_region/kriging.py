"""Fits quadratics to samples around a centre, by Gaussian-process regression.

Each column of values is modelled at u as f + gᵀu + r(u) + noise, where f and g have flat priors,
and r is a random polynomial with the covariance

    k(u, v) = ¼(uᵀv)² · (1 + ρ·uᵀv + ρ²(uᵀv)²).

The fit is the posterior mean up to degree two. With ρ = 0 and no noise, that is Powell's
interpolant with the least Frobenius norm of the Hessian. The cubic and quartic terms make distant
samples count for less. All columns share one linear system.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.curvature import linalg

# Chosen: ρ, the variance of each degree over that of the one before, at the region's edge. In noise
# the region is as wide as a quadratic can bear, so higher terms are larger there.
_DECAY, _NOISY_DECAY = 0.003, 0.05
# Chosen: the scale of r, as a share of the median steepness |Δvalue| / (‖u‖ + ‖u‖²) of the samples.
_PRIOR_SCALE = 0.5
# Chosen: a sample counts as an outlier, and loses weight, from this many times that median.
_OUTLYING = 100.0
# Chosen: in noise, samples with ‖u‖ below this count as equally near, so the newest are fitted.
_NEAR = 1.5
# Chosen: a slope is uncertain above this variance. One sample at the region's edge leaves ¼.
_UNCERTAIN = 2.0
# Guard: keep the system solvable with repeated or too few samples, and its entries finite.
_RIDGE, _LINEAR, _FARTHEST, _STEEPEST = 1e-12, 1e-4, 1e16, 1e10


class Quadratics(NamedTuple):
    """One quadratic for each column: intercept + u·gradient + Σⱼ coefficientⱼ·(rowⱼ·u)²/4."""

    intercepts: Tensor
    gradients: Tensor
    coefficients: Tensor
    covariance: Tensor  # the posterior covariance of the gradient, for r of scale 1


def nearest(rows: Tensor, losses: Tensor | float, count: int, noisy: bool) -> Tensor:
    """Return the indices of the samples to fit, among rows that are newest first."""
    # An infinite loss gives a rank of NaN, which sorts last.
    ranks = rows.square().sum(1).clamp(min=_NEAR**2 if noisy else 0.0) + 0 * losses
    ranks, order = ranks.sort(stable=True)
    return order[ranks < _FARTHEST][:count]


def steepness(rows: Tensor, changes: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
    """Return each sample's change for its distance, and their median (NaN if none changed)."""
    squares = rows.square().sum(1)
    each = changes / (squares + squares.sqrt()).clamp(min=_LINEAR if noisy else _RIDGE)
    return each, each[each > 0].median()


def fit(
    rows: Tensor, values: Tensor, steep: tuple[Tensor, Tensor], error: Tensor | float, noisy: bool
) -> Quadratics:
    """Fit the quadratics.

    `steep` is from `steepness`, and `error` is the standard deviation of a row of values.
    """
    (count, size), columns, (each, median) = rows.shape, values.shape[1], steep
    inner, decay = rows @ rows.T, _NOISY_DECAY if noisy else _DECAY
    kernel = (decay * decay * inner).add_(decay).mul_(inner).add_(1).mul_((inner / 2).square_())
    outlying = (each / (_OUTLYING * median)).clamp(max=_STEEPEST).square().square()
    variance = (error / (_PRIOR_SCALE * median)).clamp(max=_STEEPEST).square() + _RIDGE**2
    diagonal = kernel.diagonal()
    diagonal += diagonal * (outlying + _RIDGE) + variance

    # The kriging system [[K, X], [Xᵀ, 0]] for X = [u, 1], scaled to about a unit diagonal.
    identity = torch.eye(size + 1, dtype=rows.dtype, device=rows.device)
    weights = (diagonal + _LINEAR * rows.square().sum(1)).rsqrt()
    linear = torch.nn.functional.pad(rows, (0, 1), value=1.0) * weights[:, None]
    top = torch.cat([kernel * weights.outer(weights), linear], 1)
    system = torch.cat([top, torch.cat([linear.T, -_RIDGE * identity], 1)])
    sides = torch.block_diag(values * weights[:, None], -identity[:, :size])
    solution = torch.linalg.solve_ex(system, sides).result
    slopes, coefficients = solution[count:-1], solution[:count, :columns] * weights[:, None]
    return Quadratics(
        solution[-1, :columns], slopes[:, :columns], coefficients, slopes[:, columns:]
    )


def hessian(rows: Tensor, coefficients: Tensor) -> Tensor:
    """Return the Hessian of one column's quadratic, or of a weighted sum of columns."""
    return (rows.T * (coefficients / 2)) @ rows


def uncertain_axes(covariance: Tensor) -> tuple[Tensor, int]:
    """Return the axes of a gradient's covariance, largest first, and how many need a sample."""
    variances, axes = linalg.eigh(covariance)
    return axes.T.flip(0), int((variances > _UNCERTAIN).sum())
