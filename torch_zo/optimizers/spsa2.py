"""Second-order SPSA."""

from typing import Unpack

from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..papers.newton.optimizer import SecondOrder
from ..papers.newton.options import Newtonian, SPSA2Options
from ..papers.stein_newton import SPSA2Recursion


class SPSA2(SecondOrder):
    """2SPSA (Spall; equation 16 of Zhu, "Hessian Estimation via Stein's Identity").

    Four queries along two directions give ĝ = s·Δ and Ĥ = (Δ̃ᵀHΔ) · sym(Δ̃Δᵀ), and
    θ ← θ − a · f(H̄)⁻¹ĝ.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it, for three more queries a step.
        eps: The differencing size c; None calibrates it.
        eps_ratio: The second differencing size as a multiple of the first, c̃/c.
        **options: The shared and second-order keywords in docs/reference.md.
    """

    _method = "SPSA2"
    _options_type = SPSA2Options
    _engines = (Offer("recursion", SPSA2Recursion),)

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        eps_ratio: float = 1.0,
        **options: Unpack[Newtonian],
    ) -> None:
        super().__init__(params, lr, eps, {"eps_ratio": eps_ratio}, options)
