"""Shares a step's queries between the known directions and random ones.

Random probes are what finds the directions, but say little about a step's own errors when there
are many outputs. So an untuned run takes many at first, and few afterwards.
"""

import math
from typing import NamedTuple

from .state import OutputFactor

# Chosen: the next direction is tried at every step, and one step more rarely for each 40 tries.
_TRIES_PER_GAP = 40
# Chosen: the search starts with this many random probes a step for each direction. Their number
# falls by e with each slope taken for each unknown of the directions.
_SEARCH_PROBES = 2
# Chosen: the random part counts half once a step has this many slopes for each output.
_SLOPES_PER_OUTPUT = 4
# Chosen: where it would count less than this, only every third step has random probes.
_LEAST_TRUST, _RANDOM_GAP = 0.02, 3


class Plan(NamedTuple):
    """One step's probes."""

    directions: int
    samples: int
    weight: int  # of this step in what is learned about the directions; zero if it sees only them


def trust(slopes: int, size: int) -> float:
    """How much to believe an estimate of `size` numbers from so many random slopes."""
    return slopes / (slopes + _SLOPES_PER_OUTPUT * size)


def steady(factor: OutputFactor, samples: int | None, steps: int) -> Plan:
    """Every step has random probes and counts alike, as a given `lr` or `samples` expects."""
    count = _with_next(factor, steps)
    return Plan(count, 0 if count == factor.sketch.shape[1] else samples or _usual(factor), 1)


def searching(factor: OutputFactor, items: int, steps: int) -> Plan:
    """Find the directions soon, then spend little on turning them."""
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
    """The known directions, and now and then the next one."""
    count = factor.rank
    if count < len(factor.sketch):
        count += not count or steps % (1 + int(factor.counts[count]) // _TRIES_PER_GAP) == 0
    return count
