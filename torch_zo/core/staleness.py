"""Notices that the objective has changed so much that what was calibrated no longer holds.

The sign is a lasting jump in the loss, or in how far a step's losses lie apart. Converging moves
both too, but gradually, and batches move them both ways.
"""

import math

from .. import checks
from ..measure.probing import Prober
from ..state.run import Run

# Chosen: the latest steps are compared with those before. Fewer of either, and a run of odd
# batches could pass for a change.
_LATEST, _LEAST_BEFORE, _MOST_BEFORE = 6, 8, 16
# Chosen: calibration follows a smaller jump than this factor by itself.
_JUMP = 100
# Chosen: a steady trend makes a jump of 2.2 standard deviations.
_DEVIATIONS = 3.5
# Chosen: losses within this many rounding errors of each other are alike.
_ABOVE_ROUNDING = 16


def note(run: Run, probe: Prober) -> bool:
    """Add a step to the run's record, unless its losses were alike. True if the run is stale."""
    highest, lowest, kept = max(probe.losses), min(probe.losses), 1 - _LATEST - _MOST_BEFORE
    if not highest - lowest > _ABOVE_ROUNDING * probe.resolution * abs(highest):
        return False
    run.levels = (*run.levels[kept:], probe.loss)
    run.spreads = (*run.spreads[kept:], math.log(highest - lowest))
    if len(run.levels) < _LATEST + _LEAST_BEFORE:
        return False
    return _level_jumped(run) or _spread_jumped(run.spreads)


def _gap(values: tuple[float, ...]) -> float:
    """Between the range of the latest and that of those before; not positive if they overlap."""
    before, latest = values[:-_LATEST], values[-_LATEST:]
    return max(min(latest) - max(before), min(before) - max(latest))


def _level_jumped(run: Run) -> bool:
    before, gap = run.levels[:-_LATEST], _gap(run.levels)
    return gap > 0 and gap > _JUMP * (
        max(before) - min(before) + math.exp(max(run.spreads[:-_LATEST]))
    )


def _spread_jumped(spreads: tuple[float, ...]) -> bool:
    before, latest = spreads[:-_LATEST], spreads[-_LATEST:]
    old, new = sum(before) / len(before), sum(latest) / _LATEST
    if abs(new - old) < math.log(_JUMP) or _gap(spreads) <= 0:
        return False
    squares = sum((each - old) ** 2 for each in before) + sum((each - new) ** 2 for each in latest)
    return abs(new - old) > _DEVIATIONS * math.sqrt(squares / (len(spreads) - 2))


def report() -> None:
    """For a run that has lost its average by it."""
    checks.warn(
        "The loss changed abruptly, so calibration and the average have started again. Call "
        "opt.reset() when you change the objective, or give lr to keep them regardless."
    )
