"""The length of Hessian probes on a loss that is straight between kinks, as a quantile's is.

Only a probe that crosses a kink shows any curvature. The average of n probes of length h thus has
variance 1/(nh) and bias h², so the best share of them to cross one falls as n^(-1/5).
"""

import math

from ...core.calibration.limits import largest_size, rounding_floor
from ...core.step import Step

# Chosen: the share that should cross a kink is this over n^(1/5): a tenth after 3,000 steps.
_FIRST_SHARE = 0.5
# Derived: that power, which balances the variance against the squared bias.
_DECAY = 0.2
# Chosen: the change in the logarithm of the length, for each unit by which that share is missed.
_PACE = 0.3
# Guard: the most usual lengths that a probe spans, should an element have no curvature.
_LONGEST = 30


def after(step: Step, span: float, usual: float, second_differences: list[float]) -> float:
    """Return the next length, given the second differences at this one.

    Zero if the `usual` one serves.
    """
    floor = rounding_floor(step, step.probe.centre())
    crossed = sum(abs(second) > floor for second in second_differences) / len(second_differences)
    if crossed and not span:
        return 0.0
    wanted = _FIRST_SHARE / (step.run.steps + 1) ** _DECAY
    span = max(span, usual) * math.exp(_PACE * (wanted - crossed))
    return min(span, _LONGEST * usual, largest_size(step)) if span > usual else 0.0
