"""What the second-order optimizers add to the interface."""

from collections.abc import Mapping
from typing import Any

from ...core.curvature import Hessian
from ...core.migrations import Plain
from ...core.optimizer import ZerothOrderOptimizer
from ...core.state.groups import Gain, Params
from ...core.state.options import Common, Options
from .options import Newtonian

# Published: Spall's exponents, the slowest decays that satisfy the conditions for convergence.
_CLASSICAL_GAINS: Common = {"lr_decay": 0.602, "eps_decay": 0.101}


class SecondOrder(ZerothOrderOptimizer):
    """An optimizer that estimates the Hessian by random directions."""

    def __init__(
        self, params: Params, lr: Gain, eps: Gain, own: Mapping[str, Any], given: Newtonian
    ) -> None:
        usual: Any = _CLASSICAL_GAINS if given.get("recursion") == "paper" else {}
        super().__init__(params, {"lr": lr, "eps": eps}, own, usual | given)

    def hessian(self) -> Hessian:
        """Return the current estimate of the loss's Hessian, before any damping."""
        return self._hessian()

    def _arrange(self, options: Options, shared: Plain | None = None) -> None:
        if len({group["maximize"] for group in self.param_groups}) > 1:
            raise ValueError(
                f"{self._method} needs the same maximize in every group; ZOSGD can mix them."
            )
        super()._arrange(options, shared)
