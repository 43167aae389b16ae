"""Tells one fixed function from changing batches and from independent noise."""

import math
from statistics import fmean

from ...measure.probing import CENTRE
from ...measure.step import Step
from ...tuning.scales import NOISE_WEIGHT
from .state import WHOLE_SWEEP, Sweep

# Chosen: steps between looks for noise in a closure that changes but has shown none.
_LOOK_EVERY = 8
# Chosen: a whole sweep, of 2d queries, affords one more repeat for this many elements.
_ELEMENTS_PER_REPEAT = 16
# Chosen: the closure has changed if the loss misses by this many times the noise, which is itself
# only roughly known, plus this many times its rounding error.
_ABOVE_NOISE, _ABOVE_ROUNDING = 7, 64
# Chosen: each change doubles the wait for trust and adds three steps, up to 200.
_WAIT_GROWTH, _WAIT_ADDED, LONGEST_WAIT = 2, 3, 200


def check_closure(step: Step, sweep: Sweep) -> float:
    """The loss at the origin. Also measures noise, and notices when the batch has changed."""
    repeats, size = [step.probe.centre()], step.space.size
    # A miss after an exact hit is more likely a rare outlier than a new batch.
    due, sweep.hit = sweep.hit or step.run.steps % _LOOK_EVERY == 0, repeats[0] == sweep.expected
    if sweep.noise or (due and not sweep.hit):
        more = size // _ELEMENTS_PER_REPEAT if size <= WHOLE_SWEEP else 0
        repeats += step.probe.at([CENTRE] * (1 + more))
        kept = (1 - NOISE_WEIGHT) * sweep.noise * sweep.noise
        sweep.noise = math.sqrt(kept + NOISE_WEIGHT * _variance(repeats))
    loss = fmean(repeats)
    rounding = _ABOVE_ROUNDING * step.probe.resolution * abs(loss)
    if abs(loss - sweep.expected) > _ABOVE_NOISE * sweep.noise + rounding:
        sweep.unsettled = min(_WAIT_GROWTH * sweep.unsettled + _WAIT_ADDED, LONGEST_WAIT)
    else:
        sweep.unsettled = max(sweep.unsettled - 1, 0)
    return loss


def _variance(losses: list[float]) -> float:
    """Exactly zero if they are all equal."""
    gaps = [loss - losses[0] for loss in losses]
    mean = fmean(gaps)
    return sum((gap - mean) * (gap - mean) for gap in gaps) / (len(gaps) - 1)
