"""The estimate H̄ of the second-order recursions, and how a step's probes change it."""

from dataclasses import dataclass
from typing import Any

from ...core import curvature
from ...core.calibration.tracking import Calibration
from ...core.curvature import Curvature
from ...core.curvature.diagonal import DiagonalMetric
from ...core.curvature.full import Full
from ...core.engine import Setup
from ...core.perturb.space import Space, UpdateOverflow
from ...core.step import Step
from .options import NewtonOptions
from .sampling import Design, Sample

# Chosen: corrections have weight 1 until there were this many measurements for each unknown. Then
# the weight decays as 1/k, to average noise.
_WHOLE_PASSES = 3
# Guard: a stencil's weights are of order 1, so a sum below this is rounding error.
_ZERO_SUM = 1e-6


@dataclass(eq=False, kw_only=True)
class HessianState(Calibration):
    """Calibration, H̄, and the number of steps that it has learned from."""

    hessian: Curvature[Any]
    updates: int = 0


def isotropic(space: Space, scale: float = 1.0) -> DiagonalMetric:
    """Return the metric Σ = scale² · I."""
    return DiagonalMetric(space.zeros(space.size) + scale)


def initial(options: NewtonOptions, space: Space, maximize: bool) -> Curvature[Any]:
    """Return H̄₀: I, or the Hessian that was given for the loss as the closure returns it."""
    size, structure = space.size, options.structure(space.size)
    estimate = curvature.identity(structure, options.rank, space)
    if options.initial_hessian is None:
        return estimate
    given = space.zeros(0).new_tensor(options.initial_hessian) * (-1 if maximize else 1)
    if given.shape in ((), (size,)):
        return estimate.from_diagonal(given + space.zeros(size), options.rank)
    if given.shape != (size, size) or structure != "full":
        raise ValueError(
            f"initial_hessian has shape {tuple(given.shape)}. Pass a number, a diagonal of {size} "
            f"entries, or with hessian='full' a {size} × {size} matrix."
        )
    return Full((given + given.T) / 2)


def design(setup: Setup[NewtonOptions], slope_count: int, curvature_count: int) -> Design:
    """Return the probes that the options ask for."""
    options = setup.options
    setup.directions.require_white("A Hessian estimate")
    slope, second = options.stencils(setup.directions)
    adaptive = options.recursion == "adaptive"
    return Design(slope, second, slope_count, curvature_count, options.second_ratio, adaptive)


def is_exact(design: Design) -> bool:
    """True if the probes measure ΔᵀHΔ̃ with no offset, giving zero on any linear loss."""
    second = design.curvature
    if second is None:
        return True
    return abs(sum(second.values())) + abs(sum(k * w for k, w in second.items())) < _ZERO_SUM


def learn(
    step: Step, state: HessianState, options: NewtonOptions, sample: Sample, exact: bool = True
) -> None:
    """Update H̄: by its misfit where the recursion is adaptive and the sample `exact`."""
    if options.recursion == "adaptive" and exact:
        estimate = _fitted(step, state, options, sample)
    else:
        estimate = _averaged(step, state, sample, sample_weight(options, state.updates))
    if not estimate.diagonal().isfinite().all():
        raise UpdateOverflow
    state.hessian, state.updates = estimate, state.updates + 1


def sample_weight(options: NewtonOptions, updates: int) -> float:
    """Return the weight of the next sample after `updates` others: as given, or else 1/(k+2)."""
    first, offset, decay = options.hessian_weight or (1, 1, 1)
    return first / (updates + 1 + offset) ** decay


def _averaged(step: Step, state: HessianState, sample: Sample, weight: float) -> Curvature[Any]:
    """Zhu's recursion 10: H̄ ← H̄ − w(H̄ − Ĥ)."""
    probes = sample.probes._replace(weights=weight * sample.probes.weights)
    return state.hessian.blend(1 - weight, sample._replace(probes=probes).hessian(step))


def _fitted(
    step: Step, state: HessianState, options: NewtonOptions, sample: Sample
) -> Curvature[Any]:
    """Make the least change to H̄ that explains the sample."""
    estimate, count, rank = state.hessian, len(sample.probes.weights), options.rank
    if not state.updates and options.initial_hessian is None:
        diagonal = step.space.zeros(step.space.size) + _first_level(sample)
        estimate = estimate.from_diagonal(diagonal, rank)
    if options.hessian_weight:
        weight = sample_weight(options, state.updates)
    else:
        passes = (state.updates + 1) * count / max(count, estimate.unknowns(step.space.size, rank))
        weight = min(1.0, _WHOLE_PASSES / passes)
    return estimate.fit(sample.probes, sample.duals, sample.metric, weight)


def _first_level(sample: Sample) -> float:
    """Return the multiple of I that fits the first measurements."""
    left, right, measured = sample.probes.left, sample.probes.right, sample.probes.weights
    if left is right:
        level = measured.abs().mean() / left.square().sum(-1).mean()
    else:
        level = (measured.square().mean() / (left * right).square().sum(-1).mean()).sqrt()
    return float(level.nan_to_num(0.0)) or 1.0
