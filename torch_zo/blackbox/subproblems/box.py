"""Minimizes a convex quadratic g·p + p·Hp/2 between bounds on each element.

Bertsekas, "Projected Newton methods for optimization problems with simple constraints". Many bounds
can become active in one iteration, which region.py's active-set method takes one by one.
"""

import torch
from torch import Tensor

# Guard: the set of active bounds settles in a handful of iterations, and every iterate descends.
_ITERATIONS = 30
# Published: Armijo's rule accepts this share of the first-order decrease.
_SUFFICIENT = 1e-4


def in_box(gradient: Tensor, hessian: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the lowest p with low ≤ p ≤ high, which p = 0 satisfies."""
    point, solved = torch.zeros_like(gradient), None
    for _ in range(_ITERATIONS):
        slope = gradient + hessian @ point
        free = ~(((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)))
        if solved is not None and torch.equal(free, solved):
            break
        newton = torch.zeros_like(point)
        newton[free] = -torch.linalg.solve_ex(hessian[free][:, free], slope[free]).result
        for halvings in range(_ITERATIONS):
            target = (point + newton / 2**halvings).clamp(low, high)
            move = target - point
            if move @ hessian @ move / 2 <= (_SUFFICIENT - 1) * (slope @ move):
                break
        else:
            break
        point, solved = target, free if torch.equal(target, point + newton) else None
    return point
