"""Builds B by BFGS updates of a diagonal (Nocedal and Wright, "Numerical Optimization", 7.2)."""

import math

import torch
from torch import Tensor

from .state import Iterate

# Chosen: the pairs kept. Rebuilding B takes d² for each.
_MEMORY = 128
# Guard: a pair is skipped if its curvature is not positive beyond rounding.
_LEAST_COSINE = 1e-10
# Chosen: curvatures within a factor 10 of their median may differ only where they were measured.
_LOG_CHANCE = math.log(10)


def remember(iterate: Iterate, gradient: Tensor) -> None:
    """Store the gradient at the centre, and the secant pair that it completes."""
    move, change = iterate.centre - iterate.base, gradient - iterate.gradient
    if move @ change > _LEAST_COSINE * (move.abs() @ change.abs()):
        iterate.moves = torch.cat([iterate.moves, move[None]])[-_MEMORY:]
        iterate.changes = torch.cat([iterate.changes, change[None]])[-_MEMORY:]
    iterate.base, iterate.gradient = iterate.centre, gradient


def completed(curvatures: Tensor, gradient: Tensor, scales: Tensor) -> Tensor:
    """Give each element whose curvature is unknown a typical one for its scale."""
    known, relative = curvatures > 0, curvatures * scales.square()
    typical = relative[known].median() if known.any() else (gradient * scales).norm()
    return curvatures.where(known, (float(typical) or 1.0) / scales.square())


def estimate(iterate: Iterate) -> Tensor:
    """Build B. Its first diagonal is scaled to the latest pair, after Oren and Luenberger."""
    diagonal = _first_diagonal(iterate)
    if len(iterate.moves):
        move, change = iterate.moves[-1], iterate.changes[-1]
        diagonal = diagonal * (move @ change) / (move.square() @ diagonal)
    matrix = torch.diag(diagonal)
    for move, change in zip(iterate.moves, iterate.changes):
        image = matrix @ move
        if (curvature := float(move @ image)) > 0:
            matrix.addr_(image, image, alpha=-1 / curvature)
            matrix.addr_(change, change, alpha=1 / float(move @ change))
    return matrix


def _first_diagonal(iterate: Iterate) -> Tensor:
    """Return the measured curvatures if they fit the pairs, or else only their large contrasts."""
    measured, median = iterate.curvatures, iterate.curvatures.median()
    damped = median * torch.nn.functional.softshrink((measured / median).log(), _LOG_CHANCE).exp()

    def misfit(diagonal: Tensor) -> float:
        """Measure the angles between each change y and diagonal·s, up to a common term."""
        squares = (iterate.moves.square() @ diagonal) * (iterate.changes.square() @ (1 / diagonal))
        return float(squares.log().sum())

    return min(damped, measured, key=misfit)
