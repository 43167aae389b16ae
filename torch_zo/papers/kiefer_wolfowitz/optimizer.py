"""What AKW and KWNewton add to the interface: confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import checks
from ...ambient import without_autocast
from ...core.optimizer import ZerothOrderOptimizer
from ...core.state.groups import Gain, Params
from ..first_order.options import InferenceOptions, Inferential
from . import balance, plugin, random_scaling, summary
from .recursion import KieferWolfowitzRecursion, Observations

# Published: just above ½, the slowest decay under which averages are normal.
PAPER_DECAY = 0.501
# Chosen: a calibrated eps is short already, so it need only drift down.
_CALIBRATED_EPS_DECAY = 0.1
# Chosen: with fewer directions per parameter than this, intervals cover too rarely.
_TRUSTED = 2000
# Chosen: each entry of a plug-in Hessian needs this many times d samples.
_SAMPLES_PER_ENTRY = 8
# Derived: iterates that remember τ steps make Vₙ too small by a share 5τ/n, to first order.
_WIDENING = 5


class KieferWolfowitz(ZerothOrderOptimizer):
    """An optimizer whose engine keeps the sums behind an interval."""

    def __init__(
        self, params: Params, lr: Gain, eps: Gain, own: Mapping[str, Any], given: Inferential
    ) -> None:
        usual: Any = {"eps_decay": _CALIBRATED_EPS_DECAY if eps is None else PAPER_DECAY}
        super().__init__(params, {"lr": lr, "eps": eps}, own, usual | given)

    @property
    def _recursion(self) -> KieferWolfowitzRecursion[InferenceOptions, Observations]:
        assert isinstance(self._runner.engine, KieferWolfowitzRecursion)
        return self._runner.engine

    @property
    def _sums(self) -> Observations:
        return self._runner.state

    @property
    def observations(self) -> int:
        """The n of the intervals: steps since the burn-in ended."""
        burning = self._runner.run.steps <= (self._recursion.options.burn_in or 0)
        return 0 if burning else int(self._sums.count)

    def covariance(self) -> Tensor:
        """Return the plug-in estimate of H⁻¹QH⁻¹.

        Divide by `observations` for that of the estimate.
        """
        count = self._counted("plugin")
        covariance = self._covariance(count)
        return torch.full_like(covariance, math.inf) if self._is_lost() else covariance

    def _covariance(self, count: int) -> Tensor:
        assert self._sums.plugin is not None
        floor = self._recursion.options.eigenvalue_floor
        with without_autocast(self._recursion.space.device):
            return plugin.covariance(self._sums.plugin, count, floor)

    def confidence_interval(
        self,
        w: Tensor | Sequence[float] | None = None,
        level: float = 0.95,
        *,
        method: str | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return (low, high) for each trainable element, flat, or for the projection wᵀθ.

        `w` may also be a matrix with one projection in each row. `method` overrides `inference`:
        a plug-in run can give random-scaling intervals too.
        """
        level = checks.number("level", level, 0.0, 1.0, above=True)
        method = checks.choice("method", method, (None, "plugin", "random_scaling"))
        method = method or self._recursion.options.inference
        count, estimate = self._counted(method), self._estimate()
        with without_autocast(estimate.device):
            low, high = self._interval(estimate, count, w, level, method)
        if self._is_lost():
            low, high = torch.full_like(low, -math.inf), torch.full_like(high, math.inf)
        self._warn_if_short(method == "plugin", len(estimate))
        return low, high

    def _interval(
        self, estimate: Tensor, count: int, w: Any, level: float, method: str | None
    ) -> tuple[Tensor, Tensor]:
        size = len(estimate)
        if method == "plugin":
            spread, critical = self._covariance(count), plugin.critical_value(level)
        else:
            spread, critical = self._scaling(estimate, count), random_scaling.critical_value(level)
        if w is None:
            variance = (spread.diagonal() if spread.ndim == 2 else spread)[:size]
        else:
            rows = torch.as_tensor(w, dtype=estimate.dtype, device=estimate.device).detach()
            if rows.ndim not in (1, 2) or rows.shape[-1] != size:
                raise ValueError(f"w must be flat, with {size} entries; got {tuple(rows.shape)}.")
            estimate, variance = rows @ estimate, self._projected_variance(spread, rows)
        half = critical * (variance.clamp(min=0) / count).sqrt()
        dtype = self._recursion.space.result_dtype
        return (estimate - half).to(dtype), (estimate + half).to(dtype)

    def summary(self, level: float = 0.95, names: Sequence[str] | None = None) -> str:
        """Return a table of each element's name, estimate and interval.

        Names come from `names`, or from the parameters if `named_parameters()` gave them.
        """
        low, high = self.confidence_interval(level=level)
        if names is None:
            labels = [name for group in self.param_groups for name in group.get("param_names", ())]
            listed = [p for group in self.param_groups for p in group["params"]]
            named = dict(zip(listed, labels or (f"param{i}" for i in range(len(listed)))))
            names = summary.element_names((named[p], p) for p in self._recursion.space.params)
        method = str(self._recursion.options.inference).replace("_", " ")
        title = f"{100 * level:g}% {method} intervals from {self.observations:,} steps"
        return summary.table(title, names, self._estimate(), low, high)

    def _counted(self, method: str | None) -> int:
        """Return the steps behind an interval, after checking that there can be one."""
        self._runner_to_read()
        if self._sums.scaling is None or (method == "plugin" and self._sums.plugin is None):
            raise RuntimeError(
                f"No {method or 'interval'} sums are kept. Construct {self._method} with "
                f"inference={method or 'random_scaling'!r}."
            )
        if self.observations < 2:
            raise RuntimeError("An interval needs steps after the burn-in; take more steps.")
        return self.observations

    def _estimate(self) -> Tensor:
        space = self._recursion.space
        parts = [p.detach().reshape(-1).to(space.device, space.dtype) for p in space.params]
        return self._recursion.estimate(self._runner.run, torch.cat(parts))

    def _scaling(self, estimate: Tensor, count: int) -> Tensor:
        recursion, sums = self._recursion, self._sums
        assert sums.scaling is not None
        spread = random_scaling.scale(sums.scaling, recursion.with_projections(estimate), count)
        memory = recursion.memory(self._runner.run, sums, self.param_groups)
        return spread * (1 + _WIDENING * min(memory / count, 1.0))

    def _projected_variance(self, spread: Tensor, rows: Tensor) -> Tensor:
        size = rows.shape[-1]
        if spread.ndim == 2:
            return (rows @ spread[:size, :size] * rows).sum(-1)
        matches = torch.isclose(rows.unsqueeze(-2), self._recursion.projections, atol=0).all(-1)
        if not matches.any(-1).all():
            raise ValueError(
                f"Above {random_scaling.MATRIX_UP_TO} parameters, random scaling tracks only the "
                "coordinates and declared projections. Construct with projections=w."
            )
        return spread[size + matches.int().argmax(-1)]

    def _is_lost(self) -> bool:
        """Warn of a run that has not settled. Returns True if its intervals must be infinite.

        With lr and eps given it is the paper's recursion, whose intervals are the paper's.
        """
        sums = self._sums
        if not (
            sums.gradients and (fault := balance.fault(sums.gradients, sums.count, sums.squares))
        ):
            return False
        checks.warn(
            f"The run has not settled at a minimum, so no finite interval can be trusted: {fault}. "
            "Start nearer, standardise the inputs, pass burn_in, or change a given lr."
        )
        return any(group["auto_lr"] or group["auto_eps"] for group in self.param_groups)

    def _warn_if_short(self, plugged_in: bool, size: int) -> None:
        count, options = self._sums.count, self._recursion.options
        needed = _TRUSTED * size * count / min(self._sums.directions, size * count)
        lever = "hessian_samples" if options.hessian_samples else "hessian_block"
        if plugged_in and options.hessian_samples:
            needed = max(needed, _SAMPLES_PER_ENTRY * size**2 / options.hessian_samples)
        elif plugged_in:
            block = min(options.hessian_block, size)
            pairs = max(block * (block - 1), 1)
            needed = max(needed, _SAMPLES_PER_ENTRY * size**2 * (size - 1) / pairs)
        if count < needed:
            checks.warn(
                f"The run is too short to trust this interval: {count:,} steps for {size:,} "
                f"parameters. Take about {needed:,.0f} steps, or raise samples"
                f"{f' and {lever}' if plugged_in else ''}."
            )
