"""Minimizes a quadratic g·u + u·Hu/2, definite or not, inside a ball and a box."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.curvature import linalg

# Chosen: a step may overshoot the ball by this factor, which saves most of the iterations.
_SLACK = 1.01
# Guard: Newton's method on the step's length needs a handful.
_ITERATIONS = 30
# Guard: below this share of their scale, eigenvalues, moves and multipliers are rounding error.
_NIL = 1e-12


class Box(NamedTuple):
    """The constraints low ≤ rows @ u ≤ high, which u = 0 satisfies."""

    rows: Tensor
    low: Tensor
    high: Tensor


def in_ball(gradient: Tensor, hessian: Tensor, radius: float) -> Tensor:
    """Return the lowest u with ‖u‖ ≤ radius (Moré and Sorensen).

    If H is definite, that may be ∞.
    """
    spectrum, vectors = linalg.eigh(hessian)
    values, slopes = spectrum.tolist(), (gradient @ vectors).tolist()
    scale = max(-values[0], values[-1], math.hypot(*slopes) / radius) or 1.0
    lowest = min(values[0], 0.0)
    values, slopes = [(v - lowest) / scale for v in values], [s / scale for s in slopes]
    shift = _NIL * _NIL
    for _ in range(_ITERATIONS):
        move = [-slope / (value + shift) for slope, value in zip(slopes, values)]
        length = math.hypot(*move)
        if length < _SLACK * radius:
            break
        change = sum((m / length) ** 2 / (value + shift) for m, value in zip(move, values))
        shift += (length / radius - 1) / change
    if length < radius and lowest < -_NIL * scale:  # A saddle: go along the negative curvature.
        move[0] = math.copysign(math.sqrt(radius**2 - length**2 + move[0] ** 2), move[0])
    return vectors @ gradient.new_tensor(move)


def in_ball_and_box(gradient: Tensor, hessian: Tensor, radius: float, box: Box | None) -> Tensor:
    """Walks toward the lowest point, holding each bound it meets and freeing any that pulls."""
    goal = in_ball(gradient, hessian, radius)
    if box is None or torch.equal(reached := box.rows @ goal, reached.clamp(box.low, box.high)):
        return goal
    lengths = box.rows.norm(dim=1)
    rows, low, high = box.rows / lengths[:, None], box.low / lengths, box.high / lengths
    # Start by holding the bounds that the goal presses on, which are most often the final ones.
    sides = ((high <= 0) & (reached > 0)).to(low) - ((low >= 0) & (reached < 0)).to(low)
    point = torch.zeros_like(goal)
    for _ in range(2 * len(rows) + 2):
        held = sides.nonzero()[:, 0]
        goal = _on_face(gradient, hessian, radius, rows[held], point)
        change = rows @ (goal - point)
        shares = (torch.where(change > 0, high, low) - rows @ point) / change
        shares[(sides != 0) | (change.abs() <= _NIL * change.abs().max())] = math.inf
        share, index = shares.min(0)
        if share < 1:
            point, sides[index] = point.lerp(goal, share.clamp(min=0)), change[index].sign()
            continue
        point, slope = goal, gradient + hessian @ goal
        if not len(held):
            break
        normals = rows[held] * sides[held, None]
        if len(held) < len(point) and _SLACK * point.norm() > radius:
            normals = torch.cat([normals, point[None] / radius])
        pull, index = (slope @ linalg.pinv(normals))[: len(held)].max(0)
        if not pull > _NIL * slope.norm():
            break
        sides[held[index]] = 0
    return point


def _on_face(gradient: Tensor, hessian: Tensor, radius: float, held: Tensor, at: Tensor) -> Tensor:
    """Return the lowest point of the ball that differs from `at` along none of the rows `held`."""
    free = linalg.qr(held.T, "complete")[0][:, len(held) :]
    foot = at - free @ (at @ free)
    room = radius**2 - float(foot @ foot)
    if len(held) >= len(at) or not room > 0:
        return at
    slope = (gradient + hessian @ foot) @ free
    return foot + free @ in_ball(slope, free.T @ hessian @ free, math.sqrt(room))
