"""Stochastic Newton steps with a finite-difference Hessian.

Chen et al., "Online Statistical Inference for Stochastic Optimization via Gradient-free
Kiefer-Wolfowitz Methods".

    θ ← θ − (a/n) · H̄⁻¹ĝ (22).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.curvature import linalg
from ...core.curvature.full import Full
from ...core.state.run import Run
from ...core.step import Step
from ..first_order.options import KWNewtonOptions
from . import plugin
from .recursion import KieferWolfowitzRecursion, Observations

# Chosen: up to this many elements, inverting costs so little that every step does it.
_ALWAYS_INVERTED = 4
# Chosen: otherwise the gap is an eighth of the count, and at most 4 steps for each element, which
# spreads the O(d³) to O(d²) a step.
_GAP_DIVISOR, _GAP_PER_ELEMENT = 8, 4
# Chosen: the first steps take a fifth of the stability limit, as AKW's do.
_SAFETY = 5
# Chosen: a calibrated step spans at most this many probes, in case the Hessian is out of date.
_LONGEST_STEP = 100
# Guard: keep the error finite before any entry was sampled, and the diagonal above zero.
_LEAST_COUNT, _LEAST_DIAGONAL = 1e-3, 1e-30


@dataclass(eq=False, kw_only=True)
class KWNewtonState(Observations):
    """The sums, and the latest inverse of their Hessian."""

    inverse: Tensor


class KWNewtonRecursion(KieferWolfowitzRecursion[KWNewtonOptions, KWNewtonState]):
    """Newton steps with the gain a/n (22); the estimate is the last iterate."""

    algorithm = "kw_newton"

    @property
    def keeps_hessian(self) -> bool:
        return True

    def fresh(self) -> KWNewtonState:
        size = self.space.size
        return self.emptied(KWNewtonState(inverse=self.space.zeros(size, size)))

    def estimate(self, run: Run, iterate: Tensor) -> Tensor:
        return iterate

    def hessian(self, state: KWNewtonState) -> Full:
        assert state.plugin is not None
        return Full(plugin.hessian(state.plugin))

    def move(self, step: Step, state: KWNewtonState, gradient: Tensor, curvature: float) -> None:
        space, count, floor = step.dense, state.count, self.options.eigenvalue_floor
        gap = max(1, min(count // _GAP_DIVISOR, _GAP_PER_ELEMENT * space.size))
        if floor is not None:
            matrix, ceiling = self.hessian(state).matrix, self.options.eigenvalue_ceiling
            state.inverse = plugin.clipped_inverse(matrix, floor, ceiling)  # (23)
        elif space.size <= _ALWAYS_INVERTED or count % gap == 0:
            state.inverse = self._damped_inverse(step, state, curvature)
        rates = space.spread(step.rates(1.0, count - 1))
        move, longest = rates * (gradient @ state.inverse), _LONGEST_STEP * state.scales.eps
        if step.auto_lr and (length := float(move.norm()) / space.size**0.5) > longest:
            move = move * (longest / length)
        space.plan(space.origin - move)

    def _damped_inverse(self, step: Step, state: KWNewtonState, curvature: float) -> Tensor:
        assert state.plugin is not None
        matrix = plugin.hessian(state.plugin)
        # An entry seen k times has a relative error near k^-½, and an eigenvalue √d times that.
        error = (len(matrix) / state.plugin.counts.clamp(min=_LEAST_COUNT).mean()).sqrt()
        diagonal = matrix.diagonal().abs()
        diagonal = torch.where(diagonal > 0, diagonal, diagonal.mean()) + _LEAST_DIAGONAL
        shrunk = torch.lerp(matrix, torch.diag(diagonal), (error**2 / (1 + error**2)).to(matrix))
        # Damping keeps early steps no longer than a safe first-order one, and fades as 1/n.
        safe = max(_SAFETY * curvature, self.noise_curvature(step, state))
        damping = safe / state.count if step.auto_lr else float(diagonal.mean() * error)
        values, vectors = linalg.eigh(shrunk)
        return vectors / (values.abs() + damping) @ vectors.T
