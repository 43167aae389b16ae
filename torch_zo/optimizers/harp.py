"""Probes shaped by the Hessian estimate."""

from typing import Unpack

from ..blackbox import engines
from ..core.selection import Offer
from ..core.state.groups import Gain, Params
from ..papers.harp import HARPRecursion
from ..papers.newton.optimizer import SecondOrder
from ..papers.newton.options import HARPOptions, Newtonian


class HARP(SecondOrder):
    """The default optimizer, and Zhu's Hessian-aided random perturbation.

    `HARP(params, lr, eps, recursion="paper")` gives the algorithm of Zhu, "Hessian-Aided Random
    Perturbation (HARP) Using Noisy Zeroth-Order Queries". Directions Δ have covariance Σ⁻¹, with
    Σ = f(H̄). From the slope s and curvature q along Δ,

        ĝ = s·ΣΔ (3),   Ĥ = q·(ΣΔΔᵀΣ − Σ)/2 (5, corrected),   θ ← θ − a·ĝ (2).

    `HARP(params)` does not run that recursion. In its place it runs

    - up to 32 elements, a trust-region method like NEWUOA, in turns with CMA-ES;
    - from 21 to 256, on a smooth loss, BFGS on forward differences, likewise;
    - up to 16,384, and on minibatches, a block quasi-Newton method;
    - above that, SGD with a per-tensor preconditioner;
    - given a `floor` and a `penalty`, as in an attack, a truncated stochastic gradient method.

    `opt.algorithm` names the one that took the latest step, and `engine=` asks for one. See
    docs/algorithms.md.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The gain; None calibrates it.
        eps: The differencing size; None calibrates it.
        update: "gradient" is equation 2; "preconditioned" is θ ← θ − a·s·Δ. The default is the
            first if lr is given or recursion="paper", and otherwise the second.
        difference: "single", "forward" or "central".
        hessian_form: "single", "forward", "mirrored" or "central" are forms 5a to 5d, for
            Gaussian or spherical directions. "mixed" is form 4, for any.
        eps_ratio: c̃/c in form 4.
        **options: The shared and second-order keywords in docs/reference.md.

    >>> import torch, torch_zo as zo
    >>> x = torch.ones(3, requires_grad=True)
    >>> opt = zo.HARP([x], seed=0)
    >>> losses = [opt.step(lambda: x.square() @ torch.tensor([1, 1e2, 1e4])) for _ in range(4)]
    >>> opt.algorithm, bool(losses[-1] < 1e-6)
    ('trust_region', True)
    """

    _method = "HARP"
    _options_type = HARPOptions
    _engines = (*engines.FOR_HINGES, *engines.GENERAL, Offer("recursion", HARPRecursion))

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        update: str | None = None,
        difference: str | None = None,
        hessian_form: str | None = None,
        eps_ratio: float = 1.0,
        **options: Unpack[Newtonian],
    ) -> None:
        forms = {"difference": difference, "hessian_form": hessian_form, "eps_ratio": eps_ratio}
        super().__init__(params, lr, eps, {"update": update, **forms}, options)
