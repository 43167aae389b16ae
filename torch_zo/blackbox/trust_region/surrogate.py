"""Fits a quadratic to the samples around the centre, as a change of the previous one.

With H₀ the previous Hessian, kriging.py fits the losses less ½uᵀH₀u. Without noise that is close
to Powell's interpolant with the least change of the Hessian in the Frobenius norm.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import kriging
from .state import Region, fitted_count

# Chosen: at a kink, this share of the median steepness counts as noise, so that the fit smooths.
_KINK_NOISE = 0.05
# Chosen: in noise, H₀ keeps this share, and the rest is a multiple of I. That lets errors fade.
_KEPT_IN_NOISE = 0.8


class Surrogate(NamedTuple):
    """The quadratic model loss + gradient·u + u·hessian·u/2."""

    loss: float
    gradient: Tensor
    hessian: Tensor
    covariance: Tensor  # the posterior covariance of the gradient, for r of scale 1
    nearest: float  # the least ‖u‖² of a sample off the centre

    def decrease(self, move: Tensor) -> float:
        """Return the predicted fall of the loss from the centre to u = `move`."""
        return -float((move @ self.hessian / 2 + self.gradient) @ move)


def fit(region: Region, noise: float, rounding: float) -> Surrogate | None:
    """Fit the surrogate. Returns None if the samples show no change of the loss at all."""
    rows = (region.points - region.centre) @ region.inverse.T
    chosen = kriging.nearest(rows, region.losses, fitted_count(len(region.centre)), bool(noise))
    rows, rises = rows[chosen], region.losses[chosen] - region.loss
    each, median = kriging.steepness(rows, rises.abs(), bool(noise))
    if median.isnan():
        return None
    prior, error = region.hessian, noise + rounding + region.kinked * _KINK_NOISE * median
    if noise:
        prior = torch.lerp(prior.diagonal().mean().expand(len(prior)).diag(), prior, _KEPT_IN_NOISE)
    residuals = rises - (rows @ prior * rows).sum(1) / 2
    fitted = kriging.fit(rows, residuals[:, None], (each, median), error, bool(noise))
    hessian = prior + kriging.hessian(rows, fitted.coefficients[:, 0])
    if not (fitted.gradients.sum() + fitted.covariance.sum() + hessian.sum()).isfinite():
        return None
    loss, squares = region.loss + (float(fitted.intercepts) if noise else 0.0), rows.square().sum(1)
    nearest = float(squares.where(squares > 0, 1.0).min())
    return Surrogate(loss, fitted.gradients[:, 0], hessian, fitted.covariance, nearest)
