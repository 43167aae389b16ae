"""Picks how HARP and SteinNewton run: their paper's recursion, or one of two adaptive forms."""

from typing import Any

import torch
from torch import Tensor

from .. import checks, curvature, stencils
from ..adaptive import pooled, sweeps
from ..curvature import Curvature
from ..curvature.diagonal import Diagonal
from ..perturb.dense import DenseSpace
from ..perturb.space import Space
from ..stencils import Stencil
from ..step import Step
from .second_order import SecondOrder

# Beyond this many elements no run is long enough to measure them one by one.
_POOLED_ABOVE = 1 << 14
# Giving any of these asks for the paper's kind of step.
_RECURSION_OPTIONS = (
    "difference",
    "hessian_form",
    "update",
    "positive",
    "damping",
    "hessian_weight",
    "refresh",
    "warm_start",
)


def form_options(difference: str | None, hessian_form: str | None, *more: str) -> dict[str, Any]:
    """The checked estimator forms."""
    forms = (None, *stencils.CURVATURES, *more)
    return {
        "difference": checks.choice("difference", difference, (None, *stencils.SLOPES)),
        "hessian_form": checks.choice("hessian_form", hessian_form, forms),
    }


class SelfTuning(SecondOrder):
    """A method supplies `_recursion_step`; left alone, it sweeps or pools instead."""

    def _recursion_step(self, step: Step) -> None:
        raise NotImplementedError

    def _stencils(self) -> tuple[Stencil, Stencil | None]:
        """The slope's and the curvature's; None for the latter means two directions."""
        slope = stencils.SLOPES[self._options["difference"] or "central"]
        form = self._options["hessian_form"] or "central"
        return slope, stencils.CURVATURES[form] if self._one_direction() else None

    def _second_order_space(self, params: list[Tensor], owners: list[int]) -> Space:
        options, size = self._options, sum(p.numel() for p in params)
        if self._one_direction():
            self._directions.hessian_weights(size)
        diagonal = curvature.choose(options["hessian"], size) == "diagonal"
        free = options["recursion"] == "adaptive" and not any(map(options.get, _RECURSION_OPTIONS))
        untuned = all(group["auto_lr"] for group in self.param_groups) and not options["directions"]
        self._form = "sweeps" if free and untuned else "recursion"
        if diagonal and size > _POOLED_ABOVE:
            self._form = "pooled" if free and self._can_stream() else "recursion"
        if self._form == "pooled":
            return self._streamed(params, owners)
        if diagonal and size <= _POOLED_ABOVE:
            # Even if sharded: gathering so few elements costs less than one forward pass.
            return DenseSpace(params, owners, self._project)
        return super()._second_order_space(params, owners)

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        if self._form == "pooled":
            return pooled.fresh(space)
        state = super()._fresh_state(space)
        if self._form == "sweeps":
            return {"hessian": state["hessian"], "metric": state["metric"], **sweeps.fresh(space)}
        return state

    def _estimate(self) -> Curvature:
        if self._form != "pooled":
            return super()._estimate()
        sizes = torch.tensor(self._space.sizes, device=self._space.device)
        means = self._space.zeros(0).new_tensor(pooled.curvatures(self._run, self._space.sizes))
        return Diagonal({"diagonal": means.repeat_interleave(sizes)})

    def _advance(self, step: Step) -> None:
        if self._form == "sweeps":
            sweeps.advance(step, self._structure)
        elif self._form == "pooled":
            pooled.advance(step)
        else:
            self._recursion_step(step)
