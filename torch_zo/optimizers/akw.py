"""Averaged Kiefer-Wolfowitz."""

from typing import Any, Unpack

from torch import Tensor

from ..step import Step
from .kiefer_wolfowitz import Inferential, KieferWolfowitz
from .options import Gain, Params

# A calibrated gain starts at this share of the stability limit, and holds for a few steps for
# each parameter. More would bias the average on a loss that is not quadratic; less would leave
# the iterates too correlated for an interval.
_SHARE, _HOLD = 0.2, 5


class AKW(KieferWolfowitz):
    """Chen, Lai, Li and Zhang, "Online Statistical Inference for Stochastic Optimization via
    Gradient-free Kiefer-Wolfowitz Methods".

    θₙ = θₙ₋₁ − η₀n^−α · ĝ, with one-sided differences of size h₀n^−γ on one sample (10). The
    estimate is the mean of the iterates, `average()`, and `inference` adds intervals for it.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: η₀; None calibrates it. `lr_decay` is α, by default 0.501.
        eps: h₀; None calibrates it. `eps_decay` is γ, by default 0.501 if eps is given.
        **options: The shared keywords in docs/reference.md, and those in docs/inference.md.

    >>> import torch, torch_zo as zo
    >>> data = 3 + torch.randn(3000, generator=torch.Generator().manual_seed(0))
    >>> mean = torch.zeros(1, requires_grad=True)
    >>> opt = zo.AKW([mean], inference="random_scaling", seed=0)
    >>> losses = [opt.step(lambda: (y - mean).square()) for y in data]
    >>> low, high = opt.confidence_interval()
    >>> bool(low < 3 < high)
    True
    """

    _method = "AKW"

    def __init__(
        self, params: Params, lr: Gain = None, eps: Gain = None, **options: Unpack[Inferential]
    ) -> None:
        usual: Any = {"lr_decay": 0.501, "eps_decay": 0.1 if eps is None else 0.501}
        if options.get("averaging") is False:
            raise ValueError("AKW always averages. For the plain iterates, use ZOSGD.")
        super().__init__(params, lr, eps, {}, **{**usual, **options, "averaging": True})

    def _point_estimate(self, run: dict[str, Any], iterate: Tensor) -> Tensor:
        return run["average"]["mean"]

    def _memory(self) -> float:
        rate = min(self._run["lr"]) * self._run["scales"]["trace"] / self._space.size
        return 1 / rate if rate and all(group["auto_lr"] for group in self.param_groups) else 0.0

    def _advance(self, step: Step) -> None:
        measured = self._measure(step, min(8.0 + step.run["count"] / 8, 200.0))
        if measured is None:
            return
        slopes, curvature = measured
        space, gradient = step.dense, slopes.gradient(step)
        self._observe(step, gradient, slopes.square)
        elapsed = step.run["count" if step.options["burn_in"] is None else "steps"]
        elapsed *= (1 + step.options["lr_offset"]) / (
            1 + step.options["lr_offset"] + _HOLD * space.size
        )
        if step.run["steps"] < (step.run["settled"] or 0):  # Still on the way: keep the full gain.
            elapsed = 0
        decay = (1 + elapsed / (1 + step.options["lr_offset"])) ** -step.options["lr_decay"]
        gain = 1 / max(curvature / _SHARE, decay * self._noise_curvature(step))
        space.plan(space.origin - space.spread(step.rates(gain, elapsed)) * gradient)
