"""Newton steps from one-sided differences of any order."""

from typing import Any, Unpack

from .. import checks, stencils
from ..stencils import Stencil
from ..step import Step
from .options import Gain, Params
from .second_order import Newtonian, SecondOrder

Order = int | tuple[int, int]


def checked_orders(order: Order) -> tuple[int, int]:
    """One order or two, as a pair."""
    pair = order if isinstance(order, tuple | list) and len(order) == 2 else (order, order)
    return checks.integer("order", pair[0]), checks.integer("order", pair[1])


def order_stencils(options: dict[str, Any]) -> tuple[Stencil, Stencil]:
    """The slope (equation 12) and the curvature (equations 14 and 20) on shared points."""
    first, second = map(stencils.forward_slope, options["order"])
    return first, stencils.compose(first, second)


class GeneralizedNewton(SecondOrder):
    """Pachal, Prashanth, Bhatnagar and Achar, "Generalized Random Direction Newton Algorithms".

    The losses at θ + l·c·v for l = 0…2k give a gradient and a Hessian with bias O(cᵏ), and
    θ ← θ − a · f(H̄)⁻¹ĝ. Gaussian directions (default) make it G2SF; `Uniform` and
    `AsymmetricBernoulli` make it G2RDSA.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it, for two more queries a step.
        eps: The differencing size; None calibrates it.
        order: k, or a pair (k₁, k₂) on k₁ + k₂ + 1 points, of which the gradient uses k₁.
        **options: The shared and second-order keywords in docs/reference.md.
    """

    _method = "GeneralizedNewton"
    _newest_hessian = True

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        order: Order = 2,
        **options: Unpack[Newtonian],
    ) -> None:
        super().__init__(params, lr, eps, {"order": checked_orders(order)}, options)

    def _advance(self, step: Step) -> None:
        self._newton_step(step, *order_stencils(step.options))
