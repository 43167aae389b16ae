"""A parabolic line search that knows the slope at its start."""

import math
from collections.abc import Callable

# Chosen: the most losses to measure. A parabola needs two; more serve a poor first guess.
_EVALUATIONS = 8
# Chosen: while nothing beats the start, the next trial lies in this range of the nearest one.
_DEEPEST_CUT, _MILDEST_CUT = 0.02, 0.5
# Chosen: otherwise it lies in this range of the best, since a parabola extrapolates poorly.
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 4
# Chosen: the next trial after an undefined one. Close to such an edge, a loss is seldom smooth.
_RETREAT = 0.1


def line_search(
    loss_at: Callable[[float], float], start: float, slope: float, first: float, tolerance: float
) -> tuple[float, float]:
    """The best t ≥ 0 that was tried, and its loss.

    It stops when interpolation would move t by less than `tolerance` times itself.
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
            bend = (tried[near] - start) / near - slope
            t = -slope * near / (2 * bend) if bend > 0 else _MOST_GROWTH * near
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
    bend = (right - left) / (c - a)
    return (a + b) / 2 - left / (2 * bend) if bend > 0 else math.inf
