"""Newton steps with the Hessian from Stein's identity."""

from typing import Unpack

from ..blackbox import engines
from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..papers.newton.optimizer import SecondOrder
from ..papers.newton.options import FormOptions, Newtonian
from ..papers.stein_newton import SteinRecursion


class SteinNewton(SecondOrder):
    """Zhu, "Hessian Estimation via Stein's Identity in Black-Box Problems".

    Three queries along a Gaussian u give a slope s and a curvature q, and

        ĝ = s·u (11),   Ĥ = q·(uuᵀ − I)/2 (12),   θ ← θ − a · f(H̄)⁻¹ĝ (10).

    `SteinNewton(params, lr, eps, recursion="paper")` gives that algorithm. `SteinNewton(params)`
    runs the same default algorithms as `HARP(params)` in its place; see docs/algorithms.md.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it.
        eps: The differencing size; None calibrates it.
        difference: "single", "forward" or "central": forms 11a to 11c.
        hessian_form: "single", "forward", "mirrored" or "central": forms 12a to 12d.
        **options: The shared and second-order keywords in docs/reference.md.
    """

    _method = "SteinNewton"
    _options_type = FormOptions
    _engines = (*engines.GENERAL, Offer("recursion", SteinRecursion))

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        difference: str | None = None,
        hessian_form: str | None = None,
        **options: Unpack[Newtonian],
    ) -> None:
        forms = {"difference": difference, "hessian_form": hessian_form}
        super().__init__(params, lr, eps, forms, options)
