"""Keeps a calibrated run on small parameters out of regions where the loss is undefined."""

import math

from torch import Tensor

from .line_search import backtrack
from .perturb.dense import DenseSpace
from .perturb.space import SMALL
from .probing.prober import VITAL_RETRIES
from .step import Step


def check_landing(step: Step) -> None:
    """Keep the origin as the last finite iterate, and test the update if a probe had no loss."""
    space = step.space
    if not isinstance(space, DenseSpace) or space.size > SMALL:
        return
    step.run.last_finite = space.origin.clone()
    if step.probe.undefined:
        space.plan(space.planned().clone())  # A probe would overwrite the planned point.
        backtrack(step, lambda point, loss: loss < math.inf)


def recover(step: Step, last_finite: Tensor | None) -> bool:
    """After a failed step, plan a return to the previous iterate if the origin has no loss.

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
