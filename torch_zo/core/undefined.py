"""Keeps a calibrated run on small parameters out of regions where the loss is undefined."""

import math

from torch import Tensor

from ..measure.probing import VITAL_RETRIES
from ..measure.step import Step
from ..perturb.dense import DenseSpace
from ..perturb.space import SMALL

# Chosen: a move that ends where there is no loss is tried this often, each time half as long.
_TRIALS = 4


def check_landing(step: Step) -> None:
    """Remember where the run stands, and check where it lands if a probe met such a region."""
    space = step.space
    if not isinstance(space, DenseSpace) or space.size > SMALL:
        return
    step.run.last_finite = space.origin.clone()
    if step.probe.undefined:
        for _ in range(_TRIALS):
            target = space.planned().clone()
            if step.probe.point(space.plan(target)) < math.inf:
                return
            space.plan(space.origin.lerp(target, 0.5))
        space.cancel()


def recover(step: Step, last_finite: Tensor | None) -> bool:
    """After a failed step: if the origin has no loss, plan a return to the previous iterate.

    False if that has none either, so that the closure or its batch is at fault and not the gains.
    """
    probe = step.probe
    if last_finite is None or not probe.undefined:
        return True
    if probe.attempt([(step.dense.origin, None)], VITAL_RETRIES)[0] < math.inf:
        return True
    if found := probe.point(last_finite) < math.inf:
        step.dense.plan(last_finite)
    return found
