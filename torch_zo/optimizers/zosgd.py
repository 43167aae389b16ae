"""Two-point stochastic gradient descent."""

from typing import Unpack

from ..core.optimizer import ZerothOrderOptimizer
from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..core.state.options import Common
from ..papers.first_order.options import SGDOptions
from ..papers.first_order.sgd import SGDRecursion


class ZOSGD(ZerothOrderOptimizer):
    """SGD on ĝ = mean(s · v), where s is the measured slope along a random direction v.

    With Rademacher directions this is SPSA (Spall), with Gaussian ones the smoothed functional
    method and MeZO. Without momentum it keeps no state of the model's size.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it.
        eps: The differencing size; None calibrates it.
        momentum: As in `torch.optim.SGD`.
        weight_decay: As in `torch.optim.SGD`.
        difference: "central" (default), "forward", or "single" for one query a sample.
        order: A forward difference with bias O(eps^order), on order + 1 points (GSF).
        **common: The shared keywords in docs/reference.md.

    >>> import torch, torch_zo as zo
    >>> x = torch.ones(5, requires_grad=True)
    >>> opt = zo.ZOSGD([x], seed=0)
    >>> losses = [opt.step(lambda: x.square().sum()) for _ in range(200)]
    >>> bool(losses[-1] < 1e-3)
    True
    """

    _method = "ZOSGD"
    _options_type = SGDOptions
    _engines = (Offer("recursion", SGDRecursion),)

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        difference: str | None = None,
        order: int | None = None,
        **common: Unpack[Common],
    ) -> None:
        defaults = {"lr": lr, "eps": eps, "momentum": momentum, "weight_decay": weight_decay}
        difference = difference or ("central" if order is None else "forward")
        super().__init__(params, defaults, {"difference": difference, "order": order}, common)
