"""Zeroth-order SGD: Spall's SPSA, and with other directions RDSA, GSF and MeZO.

ĝ = mean of s·v over the directions v,   θ ← θ − a·ĝ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from ...core.calibration.tracking import Calibration
from ...core.engine import Engine, Setup
from ...core.perturb.space import SMALL, Descent, Space
from ...core.probing.stencils import Stencil
from ...core.step import Step
from .gains import calibrated_slopes, descent_rates
from .options import SGDOptions

_REGULARIZERS = itemgetter("momentum", "weight_decay")


@dataclass(eq=False)
class SGDState(Calibration):
    """Only calibration. Momentum lies with each parameter, where it can be sharded."""


class SGDRecursion(Engine[SGDOptions, SGDState]):
    """θ ← θ − a·ĝ, streamed if the model is large."""

    algorithm = "zosgd"

    def make_space(self, setup: Setup[SGDOptions]) -> Space:
        return sgd_space(setup)

    def fresh(self) -> SGDState:
        return SGDState()

    def advance(self, step: Step, state: SGDState) -> None:
        momenta, decays = zip(*map(_REGULARIZERS, step.groups))
        sgd_step(step, state, self.options.stencil(), self.options.samples or 1, momenta, decays)


def sgd_space(setup: Setup[Any]) -> Space:
    """Return a streamed view of large or sharded parameters, and otherwise a flat vector."""
    large = setup.size > SMALL or setup.sharded
    return setup.streamed() if large and not setup.needs_flat else setup.dense()


def sgd_step(
    step: Step,
    state: Calibration,
    stencil: Stencil,
    count: int,
    momenta: Sequence[float],
    decays: Sequence[float],
) -> None:
    """Take a step along `count` directions, with each group's momentum and weight decay."""
    measured = calibrated_slopes(step, state, stencil, count)
    if measured is None:
        return
    slopes, curvature = measured
    rates = descent_rates(step, state, slopes, curvature + max(decays), 1 - max(momenta))
    if min(rates) < 0:  # Weight decay shrinks a group whether it descends or climbs.
        decays = [-decay if rate < 0 else decay for decay, rate in zip(decays, rates)]
    buffers = step.momentum_buffers() if any(momenta) else ()
    directions, weights, widths, _ = slopes
    step.space.descend(Descent(directions, weights, rates, widths, decays, momenta, buffers))
