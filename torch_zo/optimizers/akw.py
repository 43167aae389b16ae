"""Averaged Kiefer-Wolfowitz."""

from typing import Unpack

from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..papers.first_order.options import InferenceOptions, Inferential
from ..papers.kiefer_wolfowitz.akw import AKWRecursion
from ..papers.kiefer_wolfowitz.optimizer import PAPER_DECAY, KieferWolfowitz


class AKW(KieferWolfowitz):
    """Averaged Kiefer-Wolfowitz, which gives confidence intervals for the minimizer.

    See Chen, Lai, Li and Zhang, "Online Statistical Inference for Stochastic Optimization via
    Gradient-free Kiefer-Wolfowitz Methods".

    θₙ = θₙ₋₁ − η₀n^−α · ĝ, with one-sided differences of size h₀n^−γ on one sample (10). The
    estimate is the mean of the iterates, `average()`, and `inference` adds intervals for it.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: η₀; None calibrates it. `lr_decay` is α, by default 0.501.
        eps: h₀; None calibrates it. `eps_decay` is γ, by default 0.501 if eps is given.
        **options: The shared keywords in docs/reference.md, and those in docs/inference.md.

    >>> import torch, torch_zo as zo
    >>> data = 3 + torch.randn(3000, generator=torch.Generator().manual_seed(0))
    >>> mean = torch.zeros(1, requires_grad=True)
    >>> opt = zo.AKW([mean], inference="random_scaling", seed=0)
    >>> losses = [opt.step(lambda: (y - mean).square()) for y in data]
    >>> low, high = opt.confidence_interval()
    >>> bool(low < 3 < high)
    True
    """

    _method = "AKW"
    _options_type = InferenceOptions
    _engines = (Offer("recursion", AKWRecursion),)

    def __init__(
        self, params: Params, lr: Gain = None, eps: Gain = None, **options: Unpack[Inferential]
    ) -> None:
        if options.get("averaging") is False:
            raise ValueError("AKW always averages. For the plain iterates, use ZOSGD.")
        options.setdefault("lr_decay", PAPER_DECAY)
        super().__init__(params, lr, eps, {"averaging": True}, options)
