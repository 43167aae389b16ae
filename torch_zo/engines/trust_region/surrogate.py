"""Fits a quadratic to the samples around the centre, by Gaussian-process regression.

With H₀ the previous Hessian, the loss at u is modelled as

    f + gᵀu + ½uᵀH₀u + r(u) + noise,

where f and g have flat priors, and r is a random polynomial with the covariance

    k(u, v) = ¼(uᵀv)² · (1 + ρ·uᵀv + ρ²(uᵀv)²).

The surrogate is the posterior mean up to degree two. With ρ = 0 and no noise, that is Powell's
interpolant with the least change of the Hessian in the Frobenius norm. The cubic and quartic terms
make distant samples count for less.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .samples import fitted_count
from .state import Region

# Chosen: ρ, the variance of each degree over that of the one before, at the region's edge. In noise
# the region is as wide as a quadratic can bear, so higher terms are larger there.
_DECAY, _NOISY_DECAY = 0.003, 0.05
# Chosen: the scale of r, as a share of the median steepness |Δloss| / (‖u‖ + ‖u‖²) of the samples.
_PRIOR_SCALE = 0.5
# Chosen: a sample counts as an outlier, and loses weight, from this many times that median.
_OUTLYING = 100.0
# Chosen: at a kink, this share of that median is added to the noise, so that the fit smooths.
_KINK_NOISE = 0.05
# Chosen: in noise, samples with ‖u‖ below this count as equally near, so the newest are fitted.
_NEAR = 1.5
# Chosen: in noise, H₀ keeps this share, and the rest is a multiple of I. That lets errors fade.
_KEPT_IN_NOISE = 0.8
# Guard: keep the system solvable with repeated or too few samples, and its entries finite.
_RIDGE, _LINEAR, _FARTHEST, _STEEPEST = 1e-12, 1e-4, 1e16, 1e10


class Surrogate(NamedTuple):
    """loss + gradient·u + u·hessian·u/2."""

    loss: float
    gradient: Tensor
    hessian: Tensor
    covariance: Tensor  # the gradient's posterior one, for r of scale 1
    nearest: float  # the least ‖u‖² of a sample off the centre

    def decrease(self, move: Tensor) -> float:
        """The predicted fall of the loss from the centre to u = `move`."""
        return -float((move @ self.hessian / 2 + self.gradient) @ move)


def fit(region: Region, noise: float, rounding: float) -> Surrogate | None:
    """None if the samples show no change of the loss at all."""
    rows, squares, rises = _nearest(region, noise)
    steepness = rises.abs() / (squares + squares.sqrt()).clamp(min=_LINEAR if noise else _RIDGE)
    if not (steepness > 0).any():
        return None
    (count, size), median = rows.shape, steepness[steepness > 0].median()
    identity = torch.eye(size + 1, dtype=rows.dtype, device=rows.device)
    prior, error = region.hessian, noise + rounding + region.kinked * _KINK_NOISE * median
    if noise:
        prior = torch.lerp(prior.diagonal().mean() * identity[1:, 1:], prior, _KEPT_IN_NOISE)

    inner, decay = rows @ rows.T, _NOISY_DECAY if noise else _DECAY
    kernel = (decay * decay * inner).add_(decay).mul_(inner).add_(1).mul_((inner / 2).square_())
    outlying = (steepness / (_OUTLYING * median)).clamp(max=_STEEPEST).square().square()
    variance = (error / (_PRIOR_SCALE * median)).clamp(max=_STEEPEST).square() + _RIDGE**2
    diagonal = kernel.diagonal()
    diagonal += diagonal * (outlying + _RIDGE) + variance

    # The kriging system [[K, X], [Xᵀ, 0]] for X = [u, 1], scaled to about a unit diagonal.
    weights = (diagonal + _LINEAR * squares).rsqrt()
    linear = torch.nn.functional.pad(rows, (0, 1), value=1.0) * weights[:, None]
    top = torch.cat([kernel * weights.outer(weights), linear], 1)
    system = torch.cat([top, torch.cat([linear.T, -_RIDGE * identity], 1)])
    residuals = (rises - (rows @ prior * rows).sum(1) / 2) * weights
    sides = torch.block_diag(residuals[:, None], -identity[:, :size])
    solution = torch.linalg.solve_ex(system, sides).result

    hessian = prior + (rows.T * (solution[:count, 0] * weights / 2)) @ rows
    if not (solution.sum() + hessian.sum()).isfinite():
        return None
    loss = region.loss + (float(solution[-1, 0]) if noise else 0.0)
    nearest = float(squares.where(squares > 0, 1.0).min())
    return Surrogate(loss, solution[count:-1, 0], hessian, solution[count:-1, 1:], nearest)


def _nearest(region: Region, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """The samples to fit: as u, as ‖u‖², and their losses less the centre's."""
    rows = (region.points - region.centre) @ region.inverse.T
    squares = rows.square().sum(1)
    # An infinite loss gives a rank of NaN, which sorts last.
    ranks = squares.clamp(min=_NEAR**2 if noise else 0.0) + 0 * region.losses
    ranks, order = ranks.sort(stable=True)
    chosen = order[ranks < _FARTHEST][: fitted_count(len(region.centre))]
    return rows[chosen], squares[chosen], region.losses[chosen] - region.loss
