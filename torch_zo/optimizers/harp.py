"""Probes shaped by the Hessian estimate."""

from typing import Unpack

from .. import checks
from ..directions import Gaussian
from ..estimates import measure_curvature
from ..step import Step
from .options import Gain, Params
from .second_order import Newtonian
from .self_tuning import SelfTuning, form_options


class HARP(SelfTuning):
    """Zhu, "Hessian-Aided Random Perturbation (HARP) Using Noisy Zeroth-Order Queries".

    Directions Δ have covariance Σ⁻¹, with Σ = f(H̄). From the slope s and curvature q along Δ,

        ĝ = s·ΣΔ (3),   Ĥ = q·(ΣΔΔᵀΣ − Σ)/2 (5, corrected),   θ ← θ − a·ĝ (2).

    Left at its defaults, it sweeps through orthogonal directions of that shape and sizes its
    own steps; on a large model it keeps one curvature per tensor. See docs/methods.md.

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
    >>> losses = [opt.step(lambda: x.square() @ torch.tensor([1, 1e2, 1e4])) for _ in range(9)]
    >>> bool(losses[-1] < 1e-6)
    True
    """

    _method = "HARP"
    _relative_damping = 0.1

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
        own = form_options(difference, hessian_form, "mixed")
        own["update"] = checks.choice("update", update, (None, "gradient", "preconditioned"))
        own["eps_ratio"] = checks.number("eps_ratio", eps_ratio, above=True)
        super().__init__(params, lr, eps, own, options)

    def _one_direction(self) -> bool:
        form, round_ = self._options["hessian_form"], isinstance(self._directions, Gaussian)
        if form not in (None, "mixed") and not round_:
            raise ValueError(
                f"hessian_form={form!r} needs 'gaussian' or 'sphere' directions. With "
                f"{self._directions.name!r} ones, use hessian_form='mixed'."
            )
        return round_ and form != "mixed"

    def _recursion_step(self, step: Step) -> None:
        scales = self._scales(step)
        if scales is not None and not scales.eps:
            return
        options, (slope, bend) = step.options, self._stencils()
        count = options["samples"] or 1
        sample = measure_curvature(step, scales, self._metric(step), slope, bend, count)  # (3)
        sigma = self._learn_and_pick(step, sample, bend)  # (4) or (5), then (6)
        adaptive = options["recursion"] == "adaptive" and step.auto_lr
        usual = "preconditioned" if adaptive else "gradient"
        plain = (options["update"] or usual) == "gradient"
        self._descend(
            step, scales, sample.gradient if plain else sigma.solve(sample.gradient)
        )  # (2)
