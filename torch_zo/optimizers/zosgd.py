"""Two-point stochastic gradient descent."""

from operator import itemgetter
from typing import Unpack

from torch import Tensor

from ..perturb.space import Descent, Space
from ..step import Step
from .first_order import FirstOrder, difference_options
from .options import Common, Gain, Params

_REGULARIZERS = itemgetter("momentum", "weight_decay")


class ZOSGD(FirstOrder):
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
        super().__init__(params, defaults, difference_options(difference, order, "central"), common)

    def _make_space(self, params: list[Tensor], owners: list[int]) -> Space:
        if self._is_large(params) and self._can_stream():
            return self._streamed(params, owners)
        return super()._make_space(params, owners)

    def _advance(self, step: Step) -> None:
        measured = self._measure(step)
        if measured is None:
            return
        slopes, curvature = measured
        momenta, decays = zip(*map(_REGULARIZERS, step.groups))
        rates = self._descent_rates(step, slopes, curvature + max(decays), 1 - max(momenta))
        if min(rates) < 0:  # Weight decay shrinks a group whether it descends or climbs.
            decays = tuple(-decay if rate < 0 else decay for decay, rate in zip(decays, rates))
        buffers = self._momentum_buffers() if any(momenta) else ()
        step.space.descend(
            Descent(
                slopes.directions, slopes.weights, rates, slopes.widths, decays, momenta, buffers
            )
        )
