"""Joins a penalty's exact gradient r to an estimate of the closure's, g.

An estimate's noise grows with what is estimated. Where the closure is flat, that should be g alone.
But at a smooth minimum g = −r, and only the noise of g + r vanishes. So g + β·r is estimated and
(1 − β)·r added, with the β that would have served the latest steps best. No β brings a bias.
"""

from torch import Tensor

from ..step import Step

# Chosen: β is a regression on about the last ten steps.
_MEMORY = 0.9
# Guard: slopes this much smaller than the penalty's are those of a flat closure, but for rounding.
_FLAT = 1e-6


def estimated_share(step: Step, closure_slopes: Tensor, penalty_slopes: Tensor) -> float:
    """Return β, between 0 and 1. These slopes count only toward the β of later steps."""
    square = float(penalty_slopes @ penalty_slopes)
    if float(closure_slopes @ closure_slopes) <= _FLAT**2 * square:
        return 0.0
    opposed, total = step.run.opposition or (0.0, 0.0)
    cross = float(closure_slopes @ penalty_slopes)
    step.run.opposition = _MEMORY * opposed - cross, _MEMORY * total + square
    return min(opposed / total, 1.0) if opposed > 0 and total else 0.0
