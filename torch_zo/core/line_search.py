"""Line searches: backtracking to an acceptable point, and interpolation to the lowest one.

Nocedal and Wright, "Numerical Optimization", algorithm 3.1 and section 3.5.
"""

import math
from collections.abc import Callable

from torch import Tensor

from .step import Step

# Chosen: backtracking tries four points, each a quarter as far as the one before.
_TRIALS, _CONTRACTION = 4, 0.25
# Chosen: the most losses that interpolation measures. A parabola needs two; more serve a poor first
# guess.
_EVALUATIONS = 8
# Chosen: while nothing beats the start, the next trial lies in this range of the nearest one.
_DEEPEST_CUT, _MILDEST_CUT = 0.02, 0.5
# Chosen: otherwise it lies in this range of the best, since a parabola extrapolates poorly.
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 4
# Chosen: after a trial with no finite loss, the next is this share of it.
_RETREAT = 0.1


def backtrack(step: Step, accept: Callable[[Tensor, float], bool]) -> tuple[float, float]:
    """Shorten the plan until `accept(point, loss)`. Returns the share left, and its loss.

    If no point is accepted, the update is cancelled, and the share is zero.
    """
    space = step.dense
    for trial in range(_TRIALS):
        target = space.planned()
        loss = step.probe.point(target)
        if accept(target, loss):
            return _CONTRACTION**trial, loss
        space.plan(space.origin.lerp(target, _CONTRACTION))
    space.cancel()
    return 0.0, math.inf


def interpolate(
    loss_at: Callable[[float], float], start: float, slope: float, first: float, tolerance: float
) -> tuple[float, float]:
    """Return the lowest t ≥ 0 that was tried, and its loss, given the loss and the slope at t = 0.

    It fits parabolas, and stops when the next would move t by less than `tolerance` times itself.
    """
    tried, t = {0.0: start}, first
    for _ in range(_EVALUATIONS):
        tried[t] = loss_at(t)
        points = sorted(tried)
        at = min(range(len(points)), key=lambda i: tried[points[i]])
        best = points[at]
        if at + 1 < len(points) and tried[points[at + 1]] == math.inf:  # There is no loss there.
            if at:
                break
            t = _RETREAT * points[1]
            continue
        if at == 0 or len(points) == 2:
            near = points[1]
            excess = (tried[near] - start) / near - slope
            t = -slope * near / (2 * excess) if excess > 0 else _MOST_GROWTH * near
            if at == 0:
                t = min(max(t, _DEEPEST_CUT * near), _MILDEST_CUT * near)
                continue
        else:
            at = min(at, len(points) - 2)
            t = _vertex([(x, tried[x]) for x in points[at - 1 : at + 2]])
        t = min(max(t, _MOST_SHRINKING * best), _MOST_GROWTH * best)
        if abs(t - best) <= tolerance * best or t in tried:
            break
    best = min(tried, key=tried.__getitem__)
    return best, tried[best]


def _vertex(points: list[tuple[float, float]]) -> float:
    (a, fa), (b, fb), (c, fc) = points
    left, right = (fb - fa) / (b - a), (fc - fb) / (c - b)
    curvature = (right - left) / (c - a)
    return (a + b) / 2 - left / (2 * curvature) if 0 < curvature < math.inf else math.inf
