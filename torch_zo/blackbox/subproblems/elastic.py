"""Minimizes a convex quadratic in the unit ball, under linear constraints that may conflict.

    min  g·u + u·Hu/2 + W·Σ max(aᵢ·u + cᵢ, 0)    over ‖u‖ ≤ 1,

with an absolute value for an equality. This is Fletcher's Sℓ₁QP subproblem, solved by a primal-dual
interior-point method (Nocedal and Wright, "Numerical Optimization", sections 16.6 and 18.5), which
dependent or degenerate constraints do not disturb.
"""

import torch
from torch import Tensor

# Chosen: W, for a quadratic and rows of size 1. It puts feasibility first, and leaves digits.
WEIGHT = 1e4
# Chosen: an iteration aims at this share of the present duality gap, after a full step.
_CENTRING = 0.03
# Published: a step stops just short of the boundary.
_TO_BOUNDARY = 0.995
# Guard: the gap at which the solution is as exact as float64 allows, and the most iterations.
_GAP, _ITERATIONS = 1e-13, 50


def in_ball_elastic(
    gradient: Tensor, hessian: Tensor, rows: Tensor, values: Tensor, equal: Tensor, firm: Tensor
) -> tuple[Tensor, Tensor]:
    """u, and each row's multiplier. The ball, and rows that are `firm`, outweigh the others."""
    size, one = len(gradient), gradient.new_ones(1)
    # |z| = 2·max(z, 0) − z, so an equality is an inequality of twice the weight.
    gradient = gradient - WEIGHT * rows[equal].sum(0)
    heavy = WEIGHT * (2 + float((~firm).sum()))
    weights = torch.cat([torch.where(firm, heavy, WEIGHT * (1 + equal.to(one))), heavy * one])
    rows, values = torch.cat([rows, 0 * gradient[None]]), torch.cat([values, -one / 2])
    identity, point = torch.diag(one.expand(size)), torch.zeros_like(gradient)
    # The first row pairs each slack with its multiplier, the second each excess with W less that.
    primal = torch.stack([(-values).clamp(min=0), values.clamp(min=0)]) + 1
    dual, signs, length = torch.stack([weights, weights]) / 2, one.new_tensor([[1], [-1]]), 0.5
    error = 0.0
    for _ in range(_ITERATIONS):
        if (gap := float((primal * dual).mean())) < _GAP:
            break
        rows[-1], values[-1] = point, -(point @ point + 1) / 2  # The ball's tangent plane.
        # The gap must not close faster than that plane's error, or the iterates jam at the sphere.
        target = max(max(_CENTRING, (1 - length) ** 2) * gap, min(error, gap / 2)) / dual
        ratios = primal / dual
        softness, offsets = ratios.sum(0), rows @ point + values + target[0] - target[1]
        matrix = hessian + dual[0, -1] * identity + (rows.T / softness) @ rows
        slope = gradient + hessian @ point + (dual[0] + offsets / softness) @ rows
        move = -torch.linalg.solve_ex(matrix, slope).result
        dual_move = signs * ((rows @ move + offsets) / softness)
        primal_move = target - primal - ratios * dual_move
        fastest = -float(torch.minimum(primal_move / primal, dual_move / dual).min())
        if not abs(fastest) < torch.inf:
            break
        length = _TO_BOUNDARY / max(fastest, _TO_BOUNDARY)
        point, error = point + length * move, float(dual[0, -1] * (move @ move))
        primal, dual = primal + length * primal_move, dual + length * dual_move
    return point, dual[0, :-1] - WEIGHT * equal
