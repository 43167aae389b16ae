"""The finite-difference stochastic Newton method."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .. import checks
from ..curvature import Hessian
from ..curvature.full import Full
from ..inference import plugin
from ..perturb.space import Space
from ..step import Step
from .kiefer_wolfowitz import Inferential, KieferWolfowitz
from .options import Gain, Params


class KWNewton(KieferWolfowitz):
    """Section 4.2 of Chen, Lai, Li and Zhang: θₙ = θₙ₋₁ − (a/n) · Ĥ⁻¹ĝ (22).

    Ĥ is the running finite-difference Hessian with its eigenvalues clipped (23). The last
    iterate is the estimate, and `inference` adds intervals for it.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: a, which is 1 in the paper. None is 1 too, but starts with safe first-order steps.
        eps: As in `AKW`.
        eigenvalue_ceiling: κ₂. With `eigenvalue_floor`, κ₁, it gives the paper's clipping.
            Without them, eigenvalues are kept above their own sampling error.
        **options: The shared keywords in docs/reference.md, and those in docs/inference.md.
    """

    _method = "KWNewton"

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        eigenvalue_ceiling: float | None = None,
        **options: Unpack[Inferential],
    ) -> None:
        ceiling = checks.optional_number("eigenvalue_ceiling", eigenvalue_ceiling, above=True)
        if ceiling is not None and not 0 < (options.get("eigenvalue_floor") or 0) <= ceiling:
            raise ValueError("eigenvalue_ceiling needs an eigenvalue_floor that is no larger.")
        usual: Any = {"lr_decay": 1.0, "eps_decay": 0.1 if eps is None else 0.501}
        super().__init__(params, lr, eps, {"eigenvalue_ceiling": ceiling}, **{**usual, **options})

    def hessian(self) -> Hessian:
        """The current estimate of the loss's Hessian, before clipping."""
        self._current_space()
        return self._as_hessian(Full({"matrix": plugin.hessian(self._run["plugin"])}))

    def _needs_hessian(self) -> bool:
        return True

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        return super()._fresh_state(space) | {"inverse": space.zeros(space.size, space.size)}

    def _point_estimate(self, run: dict[str, Any], iterate: Tensor) -> Tensor:
        return iterate

    def _advance(self, step: Step) -> None:
        measured = self._measure(step, min(8.0 + step.run["count"] / 8, 200.0))
        if measured is None:
            return
        slopes, curvature = measured
        space, run, gradient = step.dense, step.run, slopes.gradient(step)
        self._observe(step, gradient, slopes.square)
        count = run["count"]
        if (
            space.size <= 4
            or count % max(1, min(count // 8, 4 * space.size)) == 0
            or step.options["eigenvalue_floor"]
        ):
            run["inverse"] = self._inverse(step, curvature)
        space.plan(
            space.origin - space.spread(step.rates(1.0, count - 1)) * (gradient @ run["inverse"])
        )

    def _inverse(self, step: Step, curvature: float) -> Tensor:
        options, sums, count = step.options, step.run["plugin"], step.run["count"]
        matrix = plugin.hessian(sums)
        if options["eigenvalue_floor"] is not None:
            return plugin.clipped_inverse(
                matrix, options["eigenvalue_floor"], options["eigenvalue_ceiling"]
            )
        # An entry seen k times has a relative error near k^-½, and an eigenvalue √d times that.
        error = (len(matrix) / sums["counts"].clamp(min=1e-3).mean()).sqrt()
        diagonal = matrix.diagonal().abs()
        diagonal = torch.where(diagonal > 0, diagonal, diagonal.mean()) + 1e-30
        shrunk = torch.lerp(matrix, torch.diag(diagonal), (error**2 / (1 + error**2)).to(matrix))
        # Damping keeps early steps no longer than a safe first-order one, and fades as 1/n.
        safe = max(5 * curvature, self._noise_curvature(step))
        damping = safe / count if step.auto_lr else float(diagonal.mean() * error)
        values, vectors = torch.linalg.eigh(shrunk)
        return vectors / (values.abs() + damping) @ vectors.T
