"""What runs in the hinge method's place when there is no penalty, or no floor within reach."""

from ...core.calibration.tracking import Calibration
from ...core.probing import stencils
from ...core.step import Step
from ...papers.first_order.sgd import sgd_space, sgd_step
from ..algorithm import Algorithm

# Chosen: directions a step. Their average is steady enough for calibration to follow kinks.
_SAMPLES = 8


class SGD(Algorithm[Calibration]):
    """The steps of `ZOSGD`, by central differences, with no momentum."""

    name, lands_safely, calibrated = "zosgd", False, True
    make_space = staticmethod(sgd_space)

    def fresh(self) -> Calibration:
        return Calibration()

    def advance(self, step: Step, state: Calibration) -> None:
        count = self.options.samples or min(_SAMPLES, step.space.size)
        zeros = [0.0] * len(step.groups)
        sgd_step(step, state, stencils.SLOPES["central"], count, zeros, zeros)
