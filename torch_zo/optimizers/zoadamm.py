"""Zeroth-order adaptive moments."""

from typing import Unpack

from ..core.optimizer import ZerothOrderOptimizer
from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..core.state.options import Common
from ..papers.first_order.adamm import AdaMMRecursion
from ..papers.first_order.options import AdaMMOptions


class ZOAdaMM(ZerothOrderOptimizer):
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
    _options_type = AdaMMOptions
    _engines = (Offer("recursion", AdaMMRecursion),)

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
        defaults = {"lr": lr, "eps": eps, "betas": betas}
        super().__init__(params, defaults, {"difference": difference}, common)
