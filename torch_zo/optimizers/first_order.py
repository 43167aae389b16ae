"""What the first-order methods share: slopes, and a gain that calibrates itself."""

from typing import Any

from .. import calibration, checks, stencils
from ..calibration import Scales
from ..estimates import Slopes, measure_slopes
from ..gains import Progress
from ..perturb.space import Space
from ..stencils import Stencil
from ..step import Step
from .base import ZerothOrderOptimizer


def difference_options(difference: str | None, order: int | None, usual: str) -> dict[str, Any]:
    """The checked `difference` and `order`; an order alone means a forward difference."""
    order = checks.optional_integer("order", order)
    difference = difference or (usual if order is None else "forward")
    if order is not None and difference != "forward":
        raise ValueError("order applies to one-sided differences; pass difference='forward'.")
    return {"difference": checks.choice("difference", difference, stencils.SLOPES), "order": order}


def slope_stencil(options: dict[str, Any]) -> Stencil:
    """The stencil that `difference` and `order` name."""
    order = options["order"]
    return stencils.forward_slope(order) if order else stencils.SLOPES[options["difference"]]


class FirstOrder(ZerothOrderOptimizer):
    """Adds `_measure` and `_descent_rates`."""

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        return {"scales": vars(Scales()), "progress": vars(Progress())}

    def _measure(self, step: Step, memory: float | None = None) -> tuple[Slopes, float] | None:
        """The slopes, and the curvature whose inverse is the gain. None while the loss is flat.

        A method with a gain sequence of its own gives the `memory` of its calibration. For the
        others, the curvature allows for the share of a step that progress has justified.
        """
        scales, count, share, decays = None, self._samples(step), 1.0, memory is not None
        if step.auto_lr or step.auto_eps:
            if memory is None:
                progress = Progress(**step.run["progress"])
                memory, share = progress.memory, progress.share
            scales = calibration.track(step, memory)
            if not scales.eps:
                return None
        slopes = measure_slopes(step, scales, slope_stencil(step.options), count)
        if scales is None:
            return slopes, 1.0
        return slopes, scales.curvature(share * count, slopes.square**0.5, kinks=decays)

    def _samples(self, step: Step) -> int:
        return step.options["samples"] or 1

    def _descent_rates(
        self, step: Step, slopes: Slopes, curvature: float, factor: float
    ) -> list[float]:
        """Each group's gain. A calibrated one is `factor` times that of plain SGD."""
        if not step.auto_lr:
            return step.rates(0.0)
        progress, rates = Progress(**step.run["progress"]), step.rates(factor / curvature)
        fastest = max([abs(rate) for rate, g in zip(rates, step.groups) if g["auto_lr"]])
        promise = fastest * slopes.square / factor if factor else 0.0
        step.run["progress"] = vars(progress.after(step.probe.loss, promise))
        return rates
