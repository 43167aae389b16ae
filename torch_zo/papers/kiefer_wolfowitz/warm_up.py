"""The first calibration of a method that may see a single observation at each step.

One observation can be a hundred times flatter than the rest. A step sized by it alone can land
where a loss such as exp is too steep to recover from. So several searches are pooled.
"""

from dataclasses import dataclass, replace
from statistics import fmean, median

from ...core.calibration.initial_search import initial_search
from ...core.calibration.limits import first_size, typical_size
from ...core.calibration.scales import Scales, readable_difference
from ...core.calibration.tracking import Calibration
from ...core.state.records import omitted
from ...core.step import Step

# Chosen: enough observations that all are rarely flat, and few enough to cost little.
_SEARCHES = 5


@dataclass(eq=False)
class WarmUp(Calibration):
    """Calibration, and during the warm-up the eps, slope and trace that each search found."""

    searches: tuple[tuple[float, float, float], ...] = omitted(())


def is_warm(step: Step, state: WarmUp) -> bool:
    """Search on each of the first few closures. True once their pooled scales allow a step."""
    if state.scales.eps and not state.searches:
        return True
    if step.probe.settled():
        return False
    units, found = step.run.units, initial_search(step)
    if step.run.units is not units or not step.dense.planned().equal(step.dense.origin):
        state.scales, state.searches = Scales(), ()  # Those were of other units or another place.
    if not found.eps:
        return False
    searches = (*state.searches, (found.eps, found.slope, found.trace))
    sizes, slopes, traces = zip(*searches)
    trace, eps = _capped_mean(traces), median(sizes)
    ratio = trace / found.trace if found.trace else 0.0
    state.scales = replace(
        found,
        eps=eps,
        most=min(found.most, state.scales.most),
        slope=_capped_mean(slopes),
        trace=trace,
        square=found.square * ratio * ratio,
        full=trace,
        half=found.half * ratio,
        count=found.count + len(state.searches),
        due=step.run.steps + 1,
    )
    state.searches = searches if len(searches) < _SEARCHES else ()
    return not state.searches


def safe_size(step: Step, scales: Scales) -> float:
    """Return a search's first probe, or as much longer as it takes for the curvature to show."""
    least = readable_difference(step, scales.noise, step.probe.centre())
    readable = (least / scales.trace) ** 0.5 if scales.trace else 0.0
    return min(scales.eps, max(first_size(typical_size(step)), readable))


def _capped_mean(values: tuple[float, ...]) -> float:
    """Return the mean, with the largest value lowered to the next.

    On a flat observation a search can overshoot.
    """
    cap = sorted(values)[-2:][0]
    return fmean(min(value, cap) for value in values)
