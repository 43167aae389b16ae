"""Zeroth-order adaptive moments."""

from typing import Any, Unpack

import torch

from ..perturb.space import Space
from ..step import Step
from .first_order import FirstOrder, difference_options
from .options import Common, Gain, Params


class ZOAdaMM(FirstOrder):
    """AMSGrad on the two-point gradient (Chen et al., "ZO-AdaMM").

        m ← β₁m + (1 − β₁)ĝ,   v ← β₂v + (1 − β₂)ĝ²,   v̂ ← max(v̂, v),   θ ← θ − a·m/√v̂

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it.
        eps: The differencing size (not Adam's epsilon); None calibrates it.
        betas: (β₁, β₂).
        difference: As in `ZOSGD`.
        **common: The shared keywords in docs/reference.md.
    """

    _method = "ZOAdaMM"
    _default_directions = "gaussian"

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        betas: tuple[float, float] = (0.9, 0.99),
        difference: str = "central",
        **common: Unpack[Common],
    ) -> None:
        options = difference_options(difference, None, "central")
        super().__init__(params, {"lr": lr, "eps": eps, "betas": betas}, options, common)

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        moments = {name: space.zeros(space.size) for name in ("mean", "square", "peak")}
        return {**super()._fresh_state(space), "moments": moments}

    def _advance(self, step: Step) -> None:
        measured = self._measure(step)
        if measured is None:
            return
        slopes, curvature = measured
        space, old, gradient = step.dense, step.run["moments"], slopes.gradient(step)
        first, second = (space.spread([g["betas"][i] for g in step.groups]) for i in (0, 1))
        mean = first * old["mean"] + (1 - first) * gradient
        square = second * old["square"] + (1 - second) * gradient.square()
        peak = torch.maximum(old["peak"], square)
        step.run["moments"] = {"mean": mean, "square": square, "peak": peak}
        spread = peak.sqrt()
        # Calibrated, the step is SGD's on average, and the moments only shape it.
        rates = self._descent_rates(step, slopes, curvature, float(spread.mean()))
        spread = spread.clamp(min=torch.finfo(spread.dtype).tiny)
        space.plan(space.origin - space.spread(rates) * mean / spread)
