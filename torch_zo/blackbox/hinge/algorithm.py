"""One truncated step, and its gain."""

import math

from torch import Tensor

from ...core.calibration.tracking import track
from ...core.line_search import backtrack
from ...core.probing.known import InformedProber
from ...core.step import Step
from ..algorithm import Algorithm
from . import gradient
from .state import HingeState

# Chosen: c, and the offset of k. The iterate averages about the last 1/c of the run. With a smaller
# c it stays near its first local minimum, and with a larger one it is too noisy.
_GAIN, _OFFSET = 5, 15
# Chosen: while the closure is far above its floor, it is taken to have the curvature 4 · excess /
# width².
_EXCESS_CURVATURE = 4.0
# Chosen: the width is at least this many distances to the floor, so that the first fifty steps or
# so reach it.
_LEAST_WIDTH = 7.0
# Chosen: running means cover about the last quarter of the run.
_FORGETTING = 4
# Chosen: after this many steps above the floor, each move is checked with a query, since the floor
# may be out of reach.
_TRUSTED_STEPS = 8


class Hinge(Algorithm[HingeState]):
    """The hinge method as an `Algorithm`. It needs both a floor and a penalty."""

    name, lands_safely = "hinge", False

    def fresh(self) -> HingeState:
        start, slope = (self.space.zeros(self.space.size) for _ in range(2))
        return HingeState(start=start, start_gradient=slope)

    def advance(self, step: Step, state: HingeState) -> None:
        if track(step, state):
            assert isinstance(step.probe, InformedProber)
            _truncated_step(step, step.probe, state)


def _truncated_step(step: Step, probe: InformedProber, state: HingeState) -> None:
    space, penalty_gradient, excess = step.dense, probe.known_gradient(), probe.excess()
    assert penalty_gradient is not None
    if not state.count:
        state.start, state.start_gradient = space.origin.clone(), penalty_gradient
    state.trend = state.trend.after(excess)
    weight = min(1.0, _FORGETTING / state.count)
    state.excess += weight * (excess - state.excess)
    if not excess:
        state.floored_at, move = state.count, penalty_gradient
        rates = step.rates(_gain(step, probe, state, penalty_gradient))
    else:
        measured, square, along = gradient.estimate(step, probe, state, penalty_gradient)
        if square:
            state.reach += (weight if state.reach else 1.0) * (excess / square**0.5 - state.reach)
        rates = step.rates(_gain(step, probe, state, penalty_gradient))
        fall, needed = max(rates) * square, max(excess - max(rates) * along, 0.0)
        move = penalty_gradient + (needed / fall if needed < fall else 1.0) * measured
    space.plan(space.origin - space.spread(rates) * move)
    trusted = state.floored_at is not None and state.count - state.floored_at <= _TRUSTED_STEPS
    if not trusted and _backtrack(step, probe) <= excess / 2:
        state.neared_at = state.count
    if state.count.bit_count() == 1:  # Fewer batches may be above the floor by now.
        state.misses = 0


def _gain(step: Step, probe: InformedProber, state: HingeState, penalty_gradient: Tensor) -> float:
    """Return the gain c/(μ(k + offset)), where μ is the largest of three curvatures.

    The first is the penalty's, between the start and here. The second keeps a step on the penalty
    shorter than the parameters. The third is that of a parabola which falls by the closure's excess
    over the distance travelled, and matters while the closure outweighs the penalty.
    """
    origin = step.dense.origin
    travelled, change = origin - state.start, penalty_gradient - state.start_gradient
    if not travelled.any():
        travelled = state.scales.eps * step.dense.draw(step.directions, 1)[0]
        change = probe.gradient_at(origin + travelled) - penalty_gradient
    distance = float(travelled.norm())
    secant = float(change @ travelled) / distance**2 if distance else 0.0
    steep = float(penalty_gradient.norm()) / (max(distance, float(origin.norm())) or math.inf)
    width = max(distance, _LEAST_WIDTH * state.reach) or math.inf
    curvature = max(secant, steep, _EXCESS_CURVATURE * state.excess / width / width)
    return _GAIN / (curvature * (state.count + _OFFSET)) if curvature else 0.0


def _backtrack(step: Step, probe: InformedProber) -> float:
    """Shorten the move until the closure or the objective does not rise.

    Returns the closure's height above the floor there.
    """

    def paid(point: Tensor) -> float:
        return probe.penalty_at(point) - probe.penalty_at(step.dense.origin)

    share, loss = backtrack(
        step, lambda point, loss: loss - probe.centre() <= max(0.0, paid(point))
    )
    if not share:
        return probe.excess()
    return probe.excess() + (loss - probe.centre()) - paid(step.dense.planned())
