"""Fits a quadratic to the samples around the centre.

The loss is taken to be the previous quadratic plus a random polynomial of degree four, and the fit
is its mean given the samples. With only second-degree terms that would be Powell's least change of
the Hessian; the higher ones let distant samples count for less, and noise lets all of them miss.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .samples import fitted_count
from .state import TrustRegionState

# Chosen: the variance of each degree over that of the one before, at the region's edge. In noise
# the region is as wide as the state can bear, so higher terms are larger there.
_EXACT_DECAY, _NOISY_DECAY = 0.003, 0.05
# Chosen: what no polynomial explains, as a share of the variance of the fourth degree.
_UNEXPLAINED = 0.1
# Chosen: a sample this many times steeper than the median one starts to lose its weight.
_OUTLYING = 100.0
# Chosen: the Hessian's error is about this share of the loss's variation over the region.
_DOUBT = 0.5
# Chosen: at a kink, a quadratic should miss each sample by this share of that variation.
_ROUGHNESS = 0.05
# Chosen: in noise, samples within this many radii count as equally near, and the newest win.
_NEAR = 1.5
# Chosen: the share of the Hessian's shape that a noisy fit inherits. All of it would fit the noise.
_INHERITED = 0.8
# Guard: keep the system solvable with repeated or too few samples, and its entries finite.
_RIDGE, _LINEAR, _FARTHEST, _STEEPEST = 1e-12, 1e-4, 1e16, 1e10


class Quadratic(NamedTuple):
    """loss + gradient·u + u·hessian·u/2."""

    loss: float
    gradient: Tensor
    hessian: Tensor
    doubt: Tensor  # the gradient's covariance, if the Hessian's entries are off by 1

    def at(self, rows: Tensor) -> Tensor:
        """The change from `loss` at each row."""
        return ((rows @ self.hessian / 2 + self.gradient) * rows).sum(-1)


def fit(state: TrustRegionState, noise: float, rounding: float) -> Quadratic | None:
    """None if the samples show no change of the loss at all."""
    rows, squares, rises = _nearest(state, noise)
    count, size = rows.shape
    steepness = rises.abs() / (squares + squares.sqrt()).clamp(min=_LINEAR if noise else _RIDGE)
    changed = steepness[steepness > 0]
    if not len(changed):
        return None
    usual, prior, decay = changed.median(), state.hessian, _NOISY_DECAY if noise else _EXACT_DECAY
    unit = torch.eye(size + 1, dtype=rows.dtype, device=rows.device)
    if noise:
        prior = torch.lerp(prior.diagonal().mean() * unit[1:, 1:], prior, _INHERITED)
    error = noise + rounding + (_ROUGHNESS * usual if state.kinked else 0.0)
    inner = rows @ rows.T
    kernel = (decay * decay * inner).add_(decay).mul_(inner).add_(1).mul_((inner / 2).square_())
    own = kernel.diagonal()
    outlying = (steepness / (_OUTLYING * usual)).clamp(max=_STEEPEST).square().square()
    blur = (error / (_DOUBT * usual)).clamp(max=_STEEPEST).square() + _RIDGE**2
    own += own * (outlying + _RIDGE) + _UNEXPLAINED * (decay / 2 * squares.square()).square() + blur
    weights = (own + _LINEAR * squares).rsqrt()
    trend = torch.nn.functional.pad(rows, (0, 1), value=1.0) * weights[:, None]
    top = torch.cat([kernel * weights.outer(weights), trend], 1)
    system = torch.cat([top, torch.cat([trend.T, -_RIDGE * unit], 1)])
    misfit = (rises - (rows @ prior * rows).sum(1) / 2) * weights
    sides = torch.block_diag(misfit[:, None], -unit[:, :size])
    solution = torch.linalg.solve_ex(system, sides).result
    hessian = prior + (rows.T * (solution[:count, 0] * weights / 2)) @ rows
    if not (solution.sum() + hessian.sum()).isfinite():
        return None
    loss = state.loss + (float(solution[-1, 0]) if noise else 0.0)
    return Quadratic(loss, solution[count:-1, 0], hessian, solution[count:-1, 1:])


def _nearest(state: TrustRegionState, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """The samples to fit: as u, as ‖u‖², and their losses less the centre's."""
    rows = (state.points - state.centre) @ state.inverse.T
    squares = rows.square().sum(1)
    ranks = squares.clamp(min=_NEAR**2 if noise else 0.0) + 0 * state.losses  # NaN sorts last.
    ranks, order = ranks.sort(stable=True)
    chosen = order[ranks < _FARTHEST][: fitted_count(len(state.centre))]
    return rows[chosen], squares[chosen], state.losses[chosen] - state.loss
