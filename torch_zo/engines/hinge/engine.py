"""Steps on the penalty plus a linear model of the closure that stops at the floor.

Such a step cannot overshoot, so the gain can be the large one that the penalty's curvature μ calls
for, c/(μk) (Shalev-Shwartz et al., "Pegasos: Primal Estimated sub-GrAdient SOlver for SVM").
"""

import math
from typing import Any

from torch import Tensor

from ...curvature import Curvature
from ...measure import stencils
from ...measure.known import InformedProber
from ...measure.step import Step
from ...perturb.space import Descent
from ...tuning.calibration import track
from ..base import Engine
from ..recursions.first_order import calibrated_slopes, descent_rates
from ..second_order_options import FormOptions
from . import gradient
from .state import HingeState

# Chosen: c, and the offset of k. The iterate forgets all but the last 1/c of the run: a smaller c
# keeps to its first basin, and a larger one averages too few probes.
_GAIN, _OFFSET = 5, 15
# Chosen: far above its floor the closure counts as a bowl, curved this times depth over width².
_DEPTH = 4.0
# Chosen: its least width, in distances to the floor. Some fifty first steps then reach the floor.
_REACHES = 7.0
# Chosen: running means cover about the last quarter of the run.
_FORGETTING = 4
# Chosen: after this many steps above the floor, a move may be aiming at one that it cannot reach.
_TRUSTED_STEPS = 8
# Chosen: such a move is tried this often, each time a quarter as long, until the closure falls.
_TRIALS, _SHORTENING = 4, 0.25
# Chosen: the first count at which two windows hold enough steps to compare.
_FIRST_COMPARISON = 64
# Derived: with the floor in reach the mean excess halves with the gain; this is halfway to not.
_FALLING = 0.75
# Chosen: directions in a calibrated step, as in pools.
_SAMPLES = 8


class Hinge(Engine[FormOptions, HingeState]):
    """Without a floor in reach and a penalty, it takes ZOSGD's calibrated steps."""

    name = algorithm = "hinge"

    def fresh(self) -> HingeState:
        start, slope = (self.space.zeros(self.space.size) for _ in range(2))
        informed = self.penalty is not None and self.options.floor is not None
        return HingeState(start=start, start_gradient=slope, calibrated=not informed)

    def hessian(self, state: HingeState) -> Curvature[Any]:
        raise RuntimeError(
            "The engine 'hinge' keeps no Hessian. For one, pass hessian='diagonal', 'lowrank' or "
            "'full', with uncorrelated directions."
        )

    def can_go_stale(self, state: HingeState) -> bool:
        return state.calibrated

    def advance(self, step: Step, state: HingeState) -> None:
        if track(step, state):
            assert isinstance(step.probe, InformedProber)
            _truncated_step(step, step.probe, state)


def _truncated_step(step: Step, probe: InformedProber, state: HingeState) -> None:
    space, known, excess = step.dense, probe.known_gradient(), probe.excess()
    assert known is not None
    if not state.count:
        state.start, state.start_gradient = space.origin.clone(), known
    state.count += 1
    weight = min(1.0, _FORGETTING / state.count)
    state.excess += weight * (excess - state.excess)
    if not excess:
        state.floored_at, move = state.count, known
        rates = step.rates(_gain(step, probe, state, known))
    else:
        measured, square, along = gradient.estimate(step, probe, state, known)
        if square:
            state.reach += (weight if state.reach else 1.0) * (excess / square**0.5 - state.reach)
        rates = step.rates(_gain(step, probe, state, known))
        fall, needed = max(rates) * square, max(excess - max(rates) * along, 0.0)
        move = known + (needed / fall if needed < fall else 1.0) * measured
    space.plan(space.origin - space.spread(rates) * move)
    trusted = state.floored_at is not None and state.count - state.floored_at <= _TRUSTED_STEPS
    if not trusted and _backtrack(step, probe) <= excess / 2:
        state.neared_at = state.count
    _review(state)


def _gain(step: Step, probe: InformedProber, state: HingeState, known: Tensor) -> float:
    """c/(μk). μ is the penalty's curvature along the way from the start, or more if need be.

    A step on the penalty must stay shorter than the parameters. And where the closure's excess
    outweighs the penalty, μ is the curvature of a bowl that is so deep and as wide as the way.
    """
    origin = step.dense.origin
    way, change = origin - state.start, known - state.start_gradient
    if not way.any():
        way = state.scales.eps * step.dense.draw(step.directions, 1)[0]
        change = probe.gradient_at(origin + way) - known
    distance = float(way.norm())
    secant = float(change @ way) / distance**2 if distance else 0.0
    steep = float(known.norm()) / (max(distance, float(origin.norm())) or math.inf)
    width = max(distance, _REACHES * state.reach) or math.inf
    curvature = max(secant, steep, _DEPTH * state.excess / width / width)
    return _GAIN / (curvature * (state.count + _OFFSET)) if curvature else 0.0


def _backtrack(step: Step, probe: InformedProber) -> float:
    """Shorten the move until the closure or the objective does not rise. The excess at its end."""
    space = step.dense
    for _ in range(_TRIALS):
        target = space.planned()
        rise = probe.point(target) - probe.centre()
        paid = probe.penalty_at(target) - probe.penalty_at(space.origin)
        if rise <= max(0.0, paid):
            return probe.excess() + rise - paid
        space.plan(space.origin.lerp(target, _SHORTENING))
    space.cancel()
    return probe.excess()


def _review(state: HingeState) -> None:
    """When the count doubles, give up on a floor that was neither reached nor much approached.

    Otherwise look again for batches that recur, as fewer of them may be above the floor by now.
    """
    count = state.count
    if not count & (count - 1):
        unseen = count >= max(_FIRST_COMPARISON, 2 * (state.floored_at or 0), 2 * state.neared_at)
        state.calibrated = unseen and state.excess > _FALLING * state.earlier
        state.earlier, state.strangers = state.excess, 0
        if state.calibrated:
            state.memory = None


def sgd_step(step: Step, state: HingeState) -> None:
    count = step.options.samples or min(_SAMPLES, step.space.size)
    if measured := calibrated_slopes(step, state, stencils.SLOPES["central"], count):
        slopes, curvature = measured
        rates, zeros = descent_rates(step, state, slopes, curvature, 1.0), [0.0] * len(step.groups)
        directions, weights, widths, _ = slopes
        step.space.descend(Descent(directions, weights, rates, widths, zeros, zeros, ()))
