"""A quadratic for each component, all fitted on the same samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..trust_region import kriging
from ..trust_region.state import fitted_count
from .samples import noise_of
from .state import Ball


class Models(NamedTuple):
    """The fitted quadratics as functions of u, with a column for each component.

    A plain loss is fitted as part of the Lagrangian, by the least change of that one's Hessian.
    """

    rows: Tensor  # the samples in use, as moves u
    value: Tensor  # the closure's values at the centre
    gradients: Tensor
    coefficients: Tensor  # the coefficients of the second-order terms, as in kriging.py
    covariance: Tensor
    hessian: Tensor  # the Lagrangian's Hessian, without the squares of residuals

    def curving(self, ball: Ball, move: Tensor) -> Tensor:
        """Return each component's second-order term at u = `move`."""
        terms = (self.rows @ move / 2).square() @ self.coefficients
        if not ball.squares:
            terms[0] = move @ self.hessian @ move / 2 - terms[1:] @ ball.multipliers
        return terms


def fit(ball: Ball, resolution: float) -> Models | None:
    """Fit the models, or return None if the samples allow no fit.

    The objective and the constraints each have their own noise.
    """
    rows, noises = ball.moves(ball.points - ball.centre), noise_of(ball)
    chosen = kriging.nearest(rows, 0.0, fitted_count(len(ball.centre)), any(noises))
    rows, changes, fits = rows[chosen], ball.values[chosen] - ball.value, []
    prior, targets = ball.radius**2 * ball.hessian, changes.clone()
    if not ball.squares:
        targets[:, 0] += changes[:, 1:] @ ball.multipliers - (rows @ prior * rows).sum(1) / 2
    groups = slice(ball.terms), slice(ball.terms, None)
    for group, weights, noise in zip(groups, (rows.new_ones(()), ball.weights), noises):
        if len(ball.value[group]):
            sizes = (changes[:, group] * weights).norm(dim=1)
            each, median = kriging.steepness(rows, sizes, bool(noise))
            error = noise + resolution * float((ball.value[group] * weights).norm())
            steep = each, median.nan_to_num(1.0)
            fitted = kriging.fit(rows, targets[:, group], steep, error, bool(noise))
            fits.append(fitted._replace(intercepts=fitted.intercepts * bool(noise)))
    intercepts, gradients, coefficients, _ = (torch.cat(each, -1) for each in zip(*fits))
    if ball.squares:
        hessian = kriging.hessian(rows, coefficients[:, ball.terms :] @ ball.multipliers)
    else:
        hessian = prior + kriging.hessian(rows, coefficients[:, 0])
        gradients[:, 0] -= gradients[:, 1:] @ ball.multipliers
    covariance = fits[0].covariance
    if not (gradients.sum() + coefficients.sum() + covariance.sum() + hessian.sum()).isfinite():
        return None
    return Models(rows, ball.value + intercepts, gradients, coefficients, covariance, hessian)
