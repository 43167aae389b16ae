"""Newton steps with the Hessian from Stein's identity."""

from typing import Unpack

from ..step import Step
from .options import Gain, Params
from .second_order import Newtonian
from .self_tuning import SelfTuning, form_options


class SteinNewton(SelfTuning):
    """Zhu, "Hessian Estimation via Stein's Identity in Black-Box Problems".

    Three queries along a Gaussian u give a slope s and a curvature q, and

        ĝ = s·u (11),   Ĥ = q·(uuᵀ − I)/2 (12),   θ ← θ − a · f(H̄)⁻¹ĝ (10).

    Left at its defaults, it takes those three-point measurements along directions that its own
    estimate whitens, and is then the same as `HARP`. See docs/methods.md.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it.
        eps: The differencing size; None calibrates it.
        difference: "single", "forward" or "central": forms 11a to 11c.
        hessian_form: "single", "forward", "mirrored" or "central": forms 12a to 12d.
        **options: The shared and second-order keywords in docs/reference.md.
    """

    _method = "SteinNewton"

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
        super().__init__(params, lr, eps, form_options(difference, hessian_form), options)

    def _recursion_step(self, step: Step) -> None:
        self._newton_step(step, *self._stencils())
