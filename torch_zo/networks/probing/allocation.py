"""Divides a step's queries between the gradient subspace and random directions.

Random probes find the subspace, but with many outputs they estimate δ poorly. So a run takes
many at first, and few afterwards.
"""

import math
from typing import NamedTuple

from .state import OutputFactor

# Chosen: the next candidate direction is tested at every step at first. The gap between tests grows
# by one step after every 40 tests.
_TRIES_PER_GAP = 40
# Chosen: a run starts with this many random probes a step for each basis vector. Their number falls
# by a factor e each time it has measured as many slopes as the basis has entries.
_SEARCH_PROBES = 2
# Chosen: the random estimate has weight ½ when a step measures this many slopes for each output.
_SLOPES_PER_OUTPUT = 4
# Chosen: if that weight would be below 0.02, only every third step takes random probes.
_LEAST_TRUST, _RANDOM_GAP = 0.02, 3


class Plan(NamedTuple):
    """One step's probes."""

    directions: int
    samples: int
    weight: int  # this step's weight in the subspace estimate; zero with no random probe


def trust(slopes: int, size: int) -> float:
    """Return the weight of an estimate of `size` numbers from this many random slopes."""
    return slopes / (slopes + _SLOPES_PER_OUTPUT * size)


def steady(factor: OutputFactor, samples: int | None, steps: int) -> Plan:
    """Plan a step under a given `samples`, where every step has random probes and counts alike."""
    count = _with_next(factor, steps)
    return Plan(count, 0 if count == factor.sketch.shape[1] else samples or _usual(factor), 1)


def searching(factor: OutputFactor, items: int, steps: int) -> Plan:
    """Plan a step: many random probes until the subspace is found, and then few to track it."""
    most, size = factor.sketch.shape
    if most == size:
        return steady(factor, None, steps)
    if not (factor.rank or factor.counts.any()):
        return Plan(most, 0, 0)
    usual, rank = _usual(factor), max(factor.rank, 1)
    left = math.exp(-float(factor.counts[0]) * items / (rank * size))
    samples = round(_SEARCH_PROBES * rank * left)
    if samples >= usual:
        return Plan(min(factor.rank + 1, most), samples, samples)
    gap = _RANDOM_GAP if factor.rank and trust(items * usual, size) < _LEAST_TRUST else 1
    if steps % gap:
        return Plan(factor.rank, 0, 0)
    return Plan(_with_next(factor, steps // gap), usual, usual)


def _usual(factor: OutputFactor) -> int:
    return max(1, (factor.rank + 1) // 2)


def _with_next(factor: OutputFactor, steps: int) -> int:
    """Return the subspace's rank, plus one on the steps that test the next candidate direction."""
    count = factor.rank
    if count < len(factor.sketch):
        count += not count or steps % (1 + int(factor.counts[count]) // _TRIES_PER_GAP) == 0
    return count
