"""What the Newton-type methods share: the running Hessian, its metric, and a safe step."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import calibration, checks, curvature, stencils
from ..calibration import Scales
from ..curvature import Curvature, Hessian, Metric
from ..curvature.diagonal import DiagonalMetric
from ..curvature.positive import MAPS, positive_map
from ..estimates import Sample, measure_curvature
from ..gains import Progress
from ..perturb.space import Space, UpdateOverflow
from ..stencils import Stencil
from ..step import Step
from .base import ZerothOrderOptimizer
from .options import Common, Gain, Params

_CLASSICAL_GAINS: Common = {"lr_decay": 0.602, "eps_decay": 0.101}


class Newtonian(Common, total=False):
    """The keywords of the second-order methods; see docs/reference.md."""

    hessian: str
    rank: int | None
    recursion: str
    positive: str | None
    damping: float | None
    hessian_weight: tuple[float, float, float] | None
    refresh: int | None
    warm_start: int


def _split(given: Newtonian) -> tuple[dict[str, Any], Any]:
    """The second-order options, checked, and the shared keywords that remain."""
    rest: Any = dict(given)
    names = ("auto", *curvature.STRUCTURES)
    weight = rest.pop("hessian_weight", None)
    if weight is not None:
        if not isinstance(weight, tuple | list) or len(weight) != 3:
            raise ValueError("hessian_weight must be (w, offset, decay), for w/(k+1+offset)^decay.")
        weight = tuple(checks.number("hessian_weight", part) for part in weight)
        if weight[0] > (1 + weight[1]) ** weight[2]:
            raise ValueError("hessian_weight must not exceed 1; lower w or raise the offset.")
    options = {
        "hessian": checks.choice("hessian", rest.pop("hessian", "auto"), names),
        "rank": checks.optional_integer("rank", rest.pop("rank", None)) or 16,
        "recursion": checks.choice(
            "recursion", rest.pop("recursion", "adaptive"), ("adaptive", "paper")
        ),
        "positive": checks.choice("positive", rest.pop("positive", None), (None, *MAPS)),
        "damping": checks.optional_number("damping", rest.pop("damping", None), above=True),
        "hessian_weight": weight,
        "refresh": checks.optional_integer("refresh", rest.pop("refresh", None)),
        "warm_start": checks.integer("warm_start", rest.pop("warm_start", 0), 0),
    }
    return options, {**_CLASSICAL_GAINS, **rest} if options["recursion"] == "paper" else rest


class SecondOrder(ZerothOrderOptimizer):
    """Zhu's recursion 10: H̄ ← H̄ − w(H̄ − Ĥ), and steps preconditioned by Σ = f(H̄)."""

    _default_directions = "gaussian"
    # Default damping, as a share of the mean curvature. A gradient from isotropic directions
    # has noise in every eigendirection, which a weaker damping would amplify.
    _relative_damping = 1.0
    # Whether the paper's step already uses the Hessian sample of the same step.
    _newest_hessian = False
    _structure: type[Curvature]

    def __init__(
        self, params: Params, lr: Gain, eps: Gain, options: dict[str, Any], given: Newtonian
    ) -> None:
        shared, common = _split(given)
        super().__init__(params, {"lr": lr, "eps": eps}, {**shared, **options}, common)

    def hessian(self) -> Hessian:
        """The current estimate of the loss's Hessian, before any damping."""
        self._current_space()
        return self._as_hessian(self._estimate())

    def _estimate(self) -> Curvature:
        return self._structure(self._run["hessian"])

    def _one_direction(self) -> bool:
        """Whether the Hessian is measured along single directions, which not all can do."""
        return True

    def _make_space(self, params: list[Tensor], owners: list[int]) -> Space:
        if len({group["maximize"] for group in self.param_groups}) > 1:
            raise ValueError(
                f"{self._method} needs the same maximize in every group; ZOSGD can mix them."
            )
        return self._second_order_space(params, owners)

    def _second_order_space(self, params: list[Tensor], owners: list[int]) -> Space:
        if self._one_direction():
            self._directions.hessian_weights(1)
        return super()._make_space(params, owners)

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        name, rank = curvature.choose(self._options["hessian"], space.size), self._options["rank"]
        if name == "full":
            advice = "Use hessian='lowrank' or 'diagonal', or optimize fewer parameters."
            curvature.check_fits("A full Hessian", space.size, space, advice)
        elif name == "lowrank":
            advice = "Lower rank, or use hessian='diagonal'."
            curvature.check_fits(f"A Hessian of rank {rank}", min(rank, space.size), space, advice)
        self._structure = curvature.STRUCTURES[name]
        estimate = self._structure.from_diagonal(space.zeros(space.size) + 1, rank)
        return {
            "hessian": estimate.state,
            "metric": estimate.metric(torch.abs).state,
            "updates": 0,
            "scales": vars(Scales()),
            "progress": vars(Progress()),
        }

    def _newton_step(self, step: Step, slope: Stencil, bend: Stencil | None) -> None:
        """θ ← θ − a · f(H̄)⁻¹ĝ, from isotropic probes with these stencils."""
        scales = self._scales(step)
        if scales is None or scales.eps:
            count = step.options["samples"] or 1
            sample = measure_curvature(step, scales, self._isotropic(step), slope, bend, count)
            metric = self._learn_and_pick(step, sample, bend)
            self._descend(step, scales, metric.solve(sample.gradient))

    def _learn_and_pick(self, step: Step, sample: Sample, bend: Stencil | None) -> Metric:
        """Learn from the sample, and return the Σ for this step's update.

        That is the Σ from before the sample, as in Zhu's recursion, unless none was measured yet.
        """
        metric, first = self._metric(step), not step.run["updates"]
        # On a constant or linear loss an exact stencil gives zero.
        exact = (
            bend is None
            or abs(sum(bend.values())) + abs(sum(k * w for k, w in bend.items())) < 1e-6
        )
        self._learn(step, sample, exact)
        paper = step.options["recursion"] == "paper"
        return self._metric(step) if (self._newest_hessian if paper else first) else metric

    def _scales(self, step: Step) -> Scales | None:
        """The calibration, if any gain needs one; its `eps` is zero while the loss is flat."""
        return calibration.track(step) if step.auto_lr or step.auto_eps else None

    def _isotropic(self, step: Step) -> Metric:
        return DiagonalMetric({"scale": step.space.zeros(step.space.size) + 1})

    def _metric(self, step: Step) -> Metric:
        """Σ as of the latest refresh; a multiple of I during the warm start."""
        if step.run["steps"] >= step.options["warm_start"]:
            return self._structure.metric_type(step.run["metric"])
        level = self._level(step) if step.options["recursion"] == "adaptive" else 1.0
        return DiagonalMetric({"scale": step.space.zeros(step.space.size) + level**0.5})

    def _level(self, step: Step) -> float:
        return float(self._structure(step.run["hessian"]).diagonal().abs().mean()) or 1.0

    def _learn(self, step: Step, sample: Sample, exact: bool = True) -> None:
        """Update H̄ and, when it is due, Σ. `exact` samples measure ΔᵀHΔ̃ with no offset."""
        run, options, size = step.run, step.options, step.space.size
        estimate, count = self._structure(run["hessian"]), len(sample.probes.weights)
        weight = None
        if options["hessian_weight"] is not None:
            first, offset, decay = options["hessian_weight"]
            weight = first / (run["updates"] + 1 + offset) ** decay
        if options["recursion"] == "adaptive" and exact:
            if not run["updates"]:
                estimate = self._first_estimate(step, sample)
            # Whole corrections until every unknown was seen a few times, then averaging.
            seen = (
                (run["updates"] + 1) * count / max(count, estimate.unknowns(size, options["rank"]))
            )
            weight = min(1.0, 3 / seen) if weight is None else weight
            estimate = estimate.fit(sample.probes, sample.duals, sample.metric, weight)
        else:
            weight = 1 / (run["updates"] + 2) if weight is None else weight
            terms = sample._replace(
                probes=sample.probes._replace(weights=weight * sample.probes.weights)
            )
            estimate = estimate.blend(1 - weight, terms.hessian(step))
        if not estimate.diagonal().isfinite().all():
            raise UpdateOverflow
        run["hessian"] = estimate.state
        if "metric" in run and run["updates"] % self._refresh_interval(step, count) == 0:
            run["metric"] = estimate.metric(positive_map(*self._damping(step))).state
        run["updates"] += 1

    def _refresh_interval(self, step: Step, count: int) -> int:
        """Steps between decompositions: spread so that a full Hessian costs O(d²) a step."""
        size = step.space.size
        costly = self._structure is curvature.STRUCTURES["full"] and size > 64
        return step.options["refresh"] or (math.ceil(size / min(2 * count, 64)) if costly else 1)

    def _first_estimate(self, step: Step, sample: Sample) -> Curvature:
        """The multiple of I that fits the first measurements."""
        left, right, measured = sample.probes[:3]
        if left is right:
            level = measured.abs().mean() / left.square().sum(-1).mean()
        else:
            level = (measured.square().mean() / (left * right).square().sum(-1).mean()).sqrt()
        diagonal = step.space.zeros(step.space.size) + (float(level.nan_to_num(0.0)) or 1.0)
        return self._structure.from_diagonal(diagonal, step.options["rank"])

    def _damping(self, step: Step) -> tuple[str, float]:
        name, damping = step.options["positive"] or "sqrt", step.options["damping"]
        if damping is None and step.options["recursion"] == "paper":
            damping = 1e-3
        if damping is None:
            damping = (self._relative_damping * self._level(step)) ** (2 if name == "sqrt" else 1)
        return name, damping

    def _descend(self, step: Step, scales: Scales | None, direction: Tensor) -> None:
        """θ ← θ − a · direction. A calibrated a comes from a parabola along the direction."""
        space, gain = step.dense, 0.0
        length = float(direction.norm()) / space.size**0.5
        if scales is not None and step.auto_lr and 0 < length < math.inf:
            size = scales.eps / length
            if space.constrained:
                direction = (space.origin - space.confine(space.origin - size * direction)) / size
            lines = step.probe.lines(direction.unsqueeze(0), size, (0, 1, -1))
            (slope,) = stencils.apply(stencils.SLOPES["central"], lines, size)
            (bend,) = stencils.apply(stencils.CURVATURES["central"], lines, size**2)
            # One batch can look flat where the next is not, so the estimate has a say too.
            expected = float(direction @ self._structure(step.run["hessian"]).times(direction))
            bend = max(abs(bend), 0.5 * abs(expected), 0.03 * abs(slope) / size)
            progress = Progress(**step.run["progress"])
            gain = progress.share * max(slope, 0.0) / bend if bend else 0.0
            promise = max(step.rates(gain)) * slope
            step.run["progress"] = vars(progress.after(step.probe.loss, promise, 1.0))
        space.plan(space.origin - space.spread(step.rates(gain)) * direction)
