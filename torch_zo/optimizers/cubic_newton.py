"""Cubic-regularized Newton steps, which leave saddle points."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch import Tensor

from .. import checks
from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..core.state.options import Common
from ..papers.generalized_newton.cubic import CubicRecursion
from ..papers.newton.optimizer import SecondOrder
from ..papers.newton.options import CubicOptions, Order


class CubicNewton(SecondOrder):
    """CRZON, Algorithm 1 of Pachal et al., "Generalized Random Direction Newton Algorithms".

    θ ← θ + a · argmin_s ĝᵀs + ½sᵀH̄s + (α/6)‖s‖³, with the full and possibly indefinite H̄.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The share a of the cubic step to take; 1 in the paper. None means 1 if `alpha` is
            given, and otherwise the share that progress justifies.
        eps: The differencing size; None calibrates it.
        alpha: The regularization, or a sequence with one for each step, whose last then holds.
            None adapts it, and rejects steps that raise the loss.
        order: As in `GeneralizedNewton`.
        hessian_samples: Directions for the Hessian, as `samples` is for the gradient. The two
            batches share their directions as far as both go.
        hessian: "auto" or "full"; the exact solver needs the whole matrix.
        recursion: "adaptive" refines one H̄ over all steps; "paper" uses each step's alone.
        keep_random_iterate: Keep the paper's output for `random_iterate()`.
        **common: The shared keywords in docs/reference.md.
    """

    _method = "CubicNewton"
    _options_type = CubicOptions
    _engines = (Offer("recursion", CubicRecursion),)

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        alpha: float | Sequence[float] | None = None,
        order: Order = 2,
        hessian_samples: int | None = None,
        hessian: str = "auto",
        recursion: str = "adaptive",
        keep_random_iterate: bool = False,
        **common: Unpack[Common],
    ) -> None:
        checks.choice("CubicNewton's hessian", hessian, ("auto", "full"))
        own = {
            "alpha": alpha,
            "order": order,
            "hessian_samples": hessian_samples,
            "hessian": "full",
            "keep_random_iterate": keep_random_iterate,
        }
        given: Any = {"lr_decay": 0.0, "eps_decay": 0.0, **common, "recursion": recursion}
        if recursion == "paper":
            given["hessian_weight"] = (1.0, 0.0, 0.0)
        super().__init__(params, lr, eps, own, given)

    def random_iterate(self) -> list[Tensor]:
        """Return one of the iterates so far, picked uniformly, as one tensor for each parameter."""
        runner = self._runner_to_read()
        assert isinstance(runner.engine, CubicRecursion)
        return self._as_parameters(runner.engine.random_iterate(runner.state))
