"""Keeps a calibrated run on small parameters out of regions where the loss is undefined."""

import math

from torch import Tensor

from ..measure.step import Step
from ..perturb.dense import DenseSpace
from ..perturb.space import SMALL

# Chosen: a move that ends where there is no loss is tried this often, each time half as long.
_TRIALS = 4


def secure(step: Step) -> None:
    """Remember where the run stands, and check where it lands if a probe met such a region."""
    space = step.space
    if not isinstance(space, DenseSpace) or space.size > SMALL:
        return
    step.run.haven = space.origin.clone()
    if step.probe.undefined:
        for _ in range(_TRIALS):
            target = space.planned().clone()
            if step.probe.point(space.plan(target)) < math.inf:
                return
            space.plan(space.origin.lerp(target, 0.5))
        space.cancel()


def retreat(step: Step, haven: Tensor | None) -> bool:
    """The origin has no loss. Plan a return to the previous iterate, if that one has."""
    if found := haven is not None and step.probe.point(haven) < math.inf:
        step.dense.plan(haven)
    return found
