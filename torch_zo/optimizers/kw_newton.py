"""The finite-difference stochastic Newton method."""

from typing import Unpack

from ..core.curvature import Hessian
from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..papers.first_order.options import Inferential, KWNewtonOptions
from ..papers.kiefer_wolfowitz.kw_newton import KWNewtonRecursion
from ..papers.kiefer_wolfowitz.optimizer import KieferWolfowitz


class KWNewton(KieferWolfowitz):
    """Section 4.2 of Chen, Lai, Li and Zhang: θₙ = θₙ₋₁ − (a/n) · Ĥ⁻¹ĝ (22).

    Ĥ is the running finite-difference Hessian with its eigenvalues clipped (23). The last
    iterate is the estimate, and `inference` adds intervals for it.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: a, which is 1 in the paper. None is 1 too, but starts with safe first-order steps.
        eps: As in `AKW`.
        eigenvalue_ceiling: κ₂. With `eigenvalue_floor`, κ₁, it gives the paper's clipping.
            Without them, eigenvalues are kept above their own sampling error.
        **options: The shared keywords in docs/reference.md, and those in docs/inference.md.
    """

    _method = "KWNewton"
    _options_type = KWNewtonOptions
    _engines = (Offer("recursion", KWNewtonRecursion),)

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        eigenvalue_ceiling: float | None = None,
        **options: Unpack[Inferential],
    ) -> None:
        options.setdefault("lr_decay", 1.0)
        super().__init__(params, lr, eps, {"eigenvalue_ceiling": eigenvalue_ceiling}, options)

    def hessian(self) -> Hessian:
        """Return the current estimate of the loss's Hessian, before clipping."""
        return self._hessian()
