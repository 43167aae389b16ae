"""Newton steps from one-sided differences of any order."""

from typing import Unpack

from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..papers.generalized_newton.newton import GeneralizedRecursion
from ..papers.newton.optimizer import SecondOrder
from ..papers.newton.options import Newtonian, Order, OrderOptions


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
    _options_type = OrderOptions
    _engines = (Offer("recursion", GeneralizedRecursion),)

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        order: Order = 2,
        **options: Unpack[Newtonian],
    ) -> None:
        super().__init__(params, lr, eps, {"order": order}, options)
