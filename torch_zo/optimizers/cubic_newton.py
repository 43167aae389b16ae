"""Cubic-regularized Newton steps, which leave saddle points."""

import math
from typing import Any, Unpack

from torch import Tensor

from .. import checks
from ..curvature.cubic import cubic_step
from ..estimates import Sample, measure_curvature
from ..gains import Progress
from ..perturb import noise
from ..perturb.space import Space, UpdateOverflow
from ..step import Step
from .generalized_newton import Order, checked_orders, order_stencils
from .options import Common, Gain, Params
from .second_order import SecondOrder


class CubicNewton(SecondOrder):
    """CRZON, Algorithm 1 of Pachal et al., "Generalized Random Direction Newton Algorithms".

    θ ← θ + a · argmin_s ĝᵀs + ½sᵀH̄s + (α/6)‖s‖³, with the full and possibly indefinite H̄.

    Args:
        params: Parameters or groups, as in `torch.optim`.
        lr: The share a of the cubic step to take; 1 in the paper. None means 1 if `alpha` is
            given, and otherwise the share that progress justifies.
        eps: The differencing size; None calibrates it.
        alpha: The regularization. None adapts it, and rejects steps that raise the loss.
        order: As in `GeneralizedNewton`.
        hessian_samples: Directions for the Hessian, as `samples` is for the gradient. The two
            batches share their directions as far as both go.
        hessian: "auto" or "full"; the exact solver needs the whole matrix.
        recursion: "adaptive" refines one H̄ over all steps; "paper" uses each step's alone.
        keep_random_iterate: Keep the paper's output for `random_iterate()`.
        **common: The shared keywords in docs/reference.md.
    """

    _method = "CubicNewton"

    def __init__(
        self,
        params: Params,
        lr: Gain = None,
        eps: Gain = None,
        *,
        alpha: float | None = None,
        order: Order = 2,
        hessian_samples: int | None = None,
        hessian: str = "auto",
        recursion: str = "adaptive",
        keep_random_iterate: bool = False,
        **common: Unpack[Common],
    ) -> None:
        checks.choice("CubicNewton's hessian", hessian, ("auto", "full"))
        options = {
            "alpha": checks.optional_number("alpha", alpha, above=True),
            "order": checked_orders(order),
            "hessian_samples": checks.optional_integer("hessian_samples", hessian_samples),
            "keep_random_iterate": checks.flag("keep_random_iterate", keep_random_iterate),
        }
        given: Any = {"lr_decay": 0.0, "eps_decay": 0.0, **common}
        given |= {"hessian": "full", "recursion": recursion}
        if recursion == "paper":
            given["hessian_weight"] = (1.0, 0.0, 0.0)
        super().__init__(params, lr, eps, options, given)

    def random_iterate(self) -> list[Tensor]:
        """One of the iterates so far, picked uniformly: one tensor for each parameter."""
        if not self._options["keep_random_iterate"]:
            raise RuntimeError("No iterate is kept. Construct with keep_random_iterate=True.")
        self._current_space()
        return self._as_parameters(self._run["picked"] if self._run["updates"] else None)

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        state = super()._fresh_state(space) | {"alpha": 0.0, "picked": space.zeros(space.size)}
        del state["metric"]
        return state

    def _advance(self, step: Step) -> None:
        options, space = step.options, step.dense
        scales = self._scales(step)
        if scales is not None and not scales.eps:
            return
        slope, bend = order_stencils(options)
        usual = min(space.size + 1, 8)
        counts = options["hessian_samples"] or usual, options["samples"] or usual
        sample = measure_curvature(step, scales, self._isotropic(step), slope, bend, *counts)
        self._learn(step, sample)
        hessian = step.run["hessian"]["matrix"]
        if not sample.gradient.isfinite().all():
            raise UpdateOverflow
        if options["alpha"] is None:
            self._adaptive_step(step, sample, hessian)
        else:
            move = cubic_step(sample.gradient, hessian, options["alpha"])
            space.plan(space.origin + space.spread(step.rates(1.0)) * move)

    def _adaptive_step(self, step: Step, sample: Sample, hessian: Tensor) -> None:
        """Raise α until the model's step lowers the loss (as in Cartis, Gould and Toint's ARC)."""
        space, gradient, loss = step.dense, sample.gradient, step.probe.centre()
        reach = sample.size * space.size**0.5
        # α never falls so low that the step could exceed about a hundred probe lengths.
        least = float(hessian.norm() / (100 * reach) + gradient.norm() / (100 * reach) ** 2)
        alpha = max(step.run["alpha"] / 2 or 10 * least, least)
        progress = Progress(**step.run["progress"])
        rates = step.rates(progress.share)
        for _ in range(3 if any(rates) and 0 < alpha < math.inf else 0):
            move = cubic_step(gradient, hessian, alpha)
            gain = loss - step.probe.point(space.confine(space.origin + move))
            if gain > 0:
                space.plan(space.origin + space.spread(rates) * move)
                step.run["progress"] = vars(progress.after(loss, 2 * max(rates) * gain, 1.0))
                break
            alpha *= 8
        step.run["alpha"] = min(alpha, 1e6 * least)

    def _conclude(self, step: Step) -> None:
        super()._conclude(step)
        draw = noise.uniform(step.space.key(noise.SELECTION))
        if step.options["keep_random_iterate"] and draw * step.run["updates"] < 1:
            step.run["picked"] = step.dense.planned().clone()
