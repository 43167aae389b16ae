"""The first scales of a method that may see a single observation at each step.

One observation can look a hundred times flatter than the rest. A step sized by it alone throws the
run to where a loss such as exp is so steep that no later gain brings it back.
"""

from dataclasses import dataclass, replace

from ..measure.step import Step
from ..state.records import omitted
from .calibration import Calibration
from .scales import Scales
from .search import search

# Chosen: about one Poisson observation in four misleads, so five in a row do once in a thousand.
_SEARCHES = 5


@dataclass(eq=False)
class Opening(Calibration):
    """Calibration, and while it is opening the number of searches behind the scales."""

    searches: int = omitted(0)


def is_open(step: Step, state: Opening) -> bool:
    """Search on each of the first few closures. True once their pooled scales allow a step."""
    if state.scales.eps and not state.searches:
        return True
    units, found = step.run.units, search(step)
    count = state.searches if step.run.units is units else 0
    if found.eps:
        pooled = _pooled(state.scales, found, 1 / (count + 1)) if count else found
        state.scales, count = replace(pooled, due=step.run.steps + 1), count + 1
    elif not count:
        state.scales = found
    elif not step.dense.planned().equal(step.dense.origin):
        state.scales, count = found, 0
    state.searches = count % _SEARCHES
    return count == _SEARCHES


def _pooled(old: Scales, new: Scales, weight: float) -> Scales:
    """Lengths take their geometric mean, so that a flat observation counts little in any scale."""
    sums = ("noise", "slope", "trace", "square", "full", "half")
    means = {k: (1 - weight) * getattr(old, k) + weight * getattr(new, k) for k in sums}
    eps, most = old.eps ** (1 - weight) * new.eps**weight, min(old.most, new.most)
    return replace(new, **means, eps=max(eps, new.least), most=most, looks=old.looks + 1)
