"""What AKW and KWNewton share: the burn-in, the sums behind an interval, and the interval."""

import warnings
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from .. import checks, curvature
from ..calibration import Scales
from ..directions import Coordinate
from ..inference import plugin, random_scaling, summary
from ..perturb.space import Space, UpdateOverflow
from ..step import Step
from . import averaging
from .first_order import FirstOrder, difference_options
from .options import Common, Gain, Params

_METHODS = ("plugin", "random_scaling")
# Directions per parameter below which intervals were measured to cover too rarely.
_TRUSTED = 2000
_SAMPLES = 10


class Inferential(Common, total=False):
    """The keywords of AKW and KWNewton; see docs/inference.md."""

    inference: str | None
    difference: str
    hessian_block: int
    eigenvalue_floor: float | None
    projections: Tensor | None


class KieferWolfowitz(FirstOrder):
    """A method supplies `_point_estimate`, and calls `_observe` with each gradient."""

    def __init__(
        self, params: Params, lr: Gain, eps: Gain, own: dict[str, Any], **given: Unpack[Inferential]
    ) -> None:
        rest: Any = dict(given)
        declared = rest.pop("projections", None)
        if declared is not None:
            declared = tuple(map(tuple, torch.atleast_2d(torch.as_tensor(declared)).tolist()))
        floor = rest.pop("eigenvalue_floor", None)
        options = difference_options(rest.pop("difference", None), None, "forward") | {
            "inference": checks.choice("inference", rest.pop("inference", None), (None, *_METHODS)),
            "hessian_block": checks.integer("hessian_block", rest.pop("hessian_block", 3), 2),
            "eigenvalue_floor": checks.optional_number("eigenvalue_floor", floor, above=True),
            "projections": declared,
        }
        super().__init__(params, {"lr": lr, "eps": eps}, options | own, rest)

    def _point_estimate(self, run: dict[str, Any], iterate: Tensor) -> Tensor:
        raise NotImplementedError

    def _memory(self) -> float:
        """The steps over which iterates stay correlated, where calibration has measured it."""
        return 0.0

    def _needs_hessian(self) -> bool:
        return bool(self._options["inference"] == "plugin")

    def _make_space(self, params: list[Tensor], owners: list[int]) -> Space:
        space = super()._make_space(params, owners)
        if self._options["directions"] is None:
            self._directions = Coordinate(replace=(self._options["samples"] or 1) > space.size)
        return space

    def _samples(self, step: Step) -> int:
        # A calibrated run spends a few more queries on each sample, which shortens its memory.
        usual = min(step.space.size, _SAMPLES) if step.auto_lr and step.space.size <= 4096 else 1
        return step.options["samples"] or usual

    def _noise_curvature(self, step: Step) -> float:
        """The inverse of a gain that is stable even if each step sees a single observation.

        Its gradient is then √d times too long, and that of m directions √(d/m) times longer still.
        """
        scales = Scales(**step.run["scales"])
        return 2 * step.space.size * min(scales.steepest, scales.trace) / self._samples(step)

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        declared = self._options["projections"] or ()
        if any(len(row) != space.size for row in declared):
            raise ValueError(f"Each row of projections needs {space.size} entries, one an element.")
        self._projections = space.zeros(0).new_tensor(declared).view(-1, space.size)
        if self._needs_hessian():
            advice = "Use AKW(inference='random_scaling'), which needs O(d) memory."
            curvature.check_fits("A finite-difference Hessian", space.size, space, advice)
        return super()._fresh_state(space) | self._fresh_sums(space) | {"settled": None}

    def _fresh_sums(self, space: Space) -> dict[str, Any]:
        sums: dict[str, Any] = {"count": 0, "directions": 0, "squares": 0.0, "early_squares": 0.0}
        if self._needs_hessian():
            sums["plugin"] = plugin.fresh(space)
        if self._options["inference"]:
            sums["scaling"] = random_scaling.fresh(space, len(self._projections))
        return sums

    def _observe(self, step: Step, gradient: Tensor, square: float) -> None:
        """Add this step's gradient to the sums, and sample the Hessian if one is kept."""
        run = step.run
        if run["steps"] in (step.options["burn_in"], run["settled"]) or self._still_converging(
            step
        ):
            run.update(self._fresh_sums(step.space))
            if step.options["averaging"]:
                run["average"] = averaging.fresh(step.space)
        run["count"] += 1
        run["directions"] += self._samples(step)
        run["squares"] += square
        if self._needs_hessian():
            sums = plugin.sample_hessian(step, run["plugin"], self._hessian_size(step))
            run["plugin"] = {**sums, "gram": sums["gram"].addr(gradient, gradient)}
            if not square < step.space.largest:
                raise UpdateOverflow

    def _hessian_size(self, step: Step) -> float:
        """Second differences need a larger size than slopes: it decays as n^(-1/6) at most."""
        first = self._options["eps_decay"]
        size = max(step.run["eps"]) * step.space.size**0.5
        return size * (step.run["steps"] + 1) ** (first - min(first, 1 / 6)) if first else size

    def _still_converging(self, step: Step) -> bool:
        """The automatic burn-in: whenever the count doubles, see if slopes are still shrinking."""
        run, options = step.run, step.options
        count = run["count"]
        wanted = options["burn_in"] is None and step.auto_lr
        if not (wanted and (options["inference"] or self._needs_hessian())):
            return False
        if count < 32 or count & (count - 1):
            return False
        early, run["early_squares"] = run["early_squares"], run["squares"]
        shrinking = bool(early > (1.3 + 12 / count**0.5) * (run["squares"] - early))
        if shrinking:
            # Drift outlasts the slopes that show it, so the sums start once more a little later.
            run["settled"] = run["steps"] + min(2 * run["steps"], 200 * step.space.size)
        return shrinking

    def _conclude(self, step: Step) -> None:
        super()._conclude(step)
        run = step.run
        if step.options["inference"] and run["count"] and step.run["eps"]:
            estimate = self._with_projections(self._point_estimate(run, step.dense.planned()))
            run["scaling"] = random_scaling.extend(run["scaling"], estimate, run["count"])

    def _with_projections(self, estimate: Tensor) -> Tensor:
        declared = self._projections
        return torch.cat([estimate, declared @ estimate]) if len(declared) else estimate

    def _estimate_now(self) -> Tensor:
        space = self._current_space()
        parts = [p.detach().reshape(-1).to(space.device, space.dtype) for p in space.params]
        return self._point_estimate(self._run, torch.cat(parts))

    def _counted(self, method: str | None) -> int:
        """The steps behind an interval, after checking that there can be one."""
        self._current_space()
        if not self._options["inference"] or (method == "plugin" and "plugin" not in self._run):
            raise RuntimeError(
                f"No {method or 'interval'} sums are kept. Construct {self._method} with "
                f"inference={method or 'random_scaling'!r}."
            )
        burning = self._run["steps"] <= (self._options["burn_in"] or 0)
        if burning or self._run["count"] < 2:
            raise RuntimeError("An interval needs steps after the burn-in; take more steps.")
        return int(self._run["count"])

    def covariance(self) -> Tensor:
        """The plug-in estimate of H⁻¹QH⁻¹. Divide by `observations` for that of the estimate."""
        count = self._counted("plugin")
        return plugin.covariance(self._run["plugin"], count, self._options["eigenvalue_floor"])

    @property
    def observations(self) -> int:
        """The n of the intervals: steps since the burn-in ended."""
        return (
            int(self._run["count"]) if self._run["steps"] > (self._options["burn_in"] or 0) else 0
        )

    def confidence_interval(
        self,
        w: Tensor | Sequence[float] | None = None,
        level: float = 0.95,
        *,
        method: str | None = None,
    ) -> tuple[Tensor, Tensor]:
        """(low, high) for each trainable element, flat, or for the projection wᵀθ.

        `w` may also be a matrix with one projection in each row. `method` overrides `inference`:
        a plug-in run can give random-scaling intervals too.
        """
        level = checks.number("level", level, 0.0, 1.0, above=True)
        method = checks.choice("method", method, (None, *_METHODS)) or self._options["inference"]
        count, estimate = self._counted(method), self._estimate_now()
        size = len(estimate)
        if method == "plugin":
            spread, critical = self.covariance(), plugin.critical_value(level)
        else:
            spread = random_scaling.scale(
                self._run["scaling"], self._with_projections(estimate), count
            )
            # Iterates that remember τ steps make Vₙ too small by a share 5τ/n, to first order.
            spread = spread * (1 + 5 * min(self._memory() / count, 1.0))
            critical = random_scaling.critical_value(level)
        if w is None:
            variance = (spread.diagonal() if spread.ndim == 2 else spread)[:size]
        else:
            rows = torch.as_tensor(w, dtype=estimate.dtype, device=estimate.device).detach()
            if rows.ndim not in (1, 2) or rows.shape[-1] != size:
                raise ValueError(f"w must be flat, with {size} entries; got {tuple(rows.shape)}.")
            estimate, variance = rows @ estimate, self._projected_variance(spread, rows)
        self._warn_if_short(method, size)
        half = critical * (variance.clamp(min=0) / count).sqrt()
        dtype = self._space.result_dtype
        return (estimate - half).to(dtype), (estimate + half).to(dtype)

    def _projected_variance(self, spread: Tensor, rows: Tensor) -> Tensor:
        size = rows.shape[-1]
        if spread.ndim == 2:
            return (rows @ spread[:size, :size] * rows).sum(-1)
        matches = torch.isclose(rows.unsqueeze(-2), self._projections, atol=0).all(-1)
        if not matches.any(-1).all():
            raise ValueError(
                f"Above {random_scaling.MATRIX_UP_TO} parameters, random scaling tracks only the "
                "coordinates and declared projections. Construct with projections=w."
            )
        return spread[size + matches.int().argmax(-1)]

    def _warn_if_short(self, method: str, size: int) -> None:
        run = self._run
        needed = _TRUSTED * size * run["count"] / min(run["directions"], size * run["count"])
        if method == "plugin":  # Each entry of the Hessian needs several times d samples.
            block = min(self._options["hessian_block"], size)
            needed = max(needed, 8 * size**2 * (size - 1) / max(block * (block - 1), 1))
        if run["count"] < needed:
            warnings.warn(
                f"The run is too short to trust this interval: {run['count']:,} steps for {size:,} "
                f"parameters. Take about {needed:,.0f} steps, or raise samples"
                f"{' and hessian_block' if method == 'plugin' else ''}.",
                RuntimeWarning,
                stacklevel=3,
            )

    def summary(self, level: float = 0.95, names: Sequence[str] | None = None) -> str:
        """A table of each element's name, estimate and interval.

        Names come from `names`, or from the parameters if `named_parameters()` gave them.
        """
        low, high = self.confidence_interval(level=level)
        if names is None:
            labels = [name for group in self.param_groups for name in group.get("param_names", ())]
            listed = [p for group in self.param_groups for p in group["params"]]
            named = dict(zip(listed, labels or (f"param{i}" for i in range(len(listed)))))
            names = summary.element_names((named[p], p) for p in self._space.params)
        method = self._options["inference"].replace("_", " ")
        title = f"{100 * level:g}% {method} intervals from {self.observations:,} steps"
        return summary.table(title, names, self._estimate_now(), low, high)
