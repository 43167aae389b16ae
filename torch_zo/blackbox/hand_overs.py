"""Hands over from the hinge method to ZOSGD."""

from ..core.probing import stencils
from ..core.step import Step
from ..papers.first_order.sgd import sgd_step
from .hinge.engine import Hinge
from .hinge.state import HingeState

# Chosen: the hinge method may hand over from this step on, when each half of the run has enough.
_FIRST_COMPARISON = 64
# Derived: if the floor is in reach, the mean excess halves when the run doubles. If not, it stays.
_FALLING = 0.75
# Chosen: the directions in each of ZOSGD's steps after that hand-over.
_SGD_SAMPLES = 8


class HingeOrSGD(Hinge):
    """The hinge method, or ZOSGD if there is no penalty, or no floor in reach."""

    def advance(self, step: Step, state: HingeState) -> None:
        count = state.count
        if state.handed_over:
            step.run.algorithm, step.reason = "zosgd", self._why_sgd(state)
            samples, zeros = min(_SGD_SAMPLES, step.space.size), [0.0] * len(step.groups)
            central = stencils.SLOPES["central"]
            sgd_step(step, state, central, self.options.samples or samples, zeros, zeros)
            return
        super().advance(step, state)
        if state.count > count and state.count.bit_count() == 1:
            _review_floor(state)

    def _why_sgd(self, state: HingeState) -> str:
        if state.count:
            return "the floor is out of reach"
        correlated = "" if self.directions.white else "blurred directions give no Hessian, and "
        return f"{correlated}the hinge method needs both a floor and a penalty"


def _review_floor(state: HingeState) -> None:
    """Each time the run doubles: hand over if its later half came no nearer to the floor."""
    unseen = state.count >= max(_FIRST_COMPARISON, 2 * (state.floored_at or 0), 2 * state.neared_at)
    state.handed_over = unseen and state.excess > _FALLING * state.earlier
    state.earlier = state.excess
    if state.handed_over:
        state.memory = None
