"""One quasi-Newton step: probe a block of columns, update the estimate, and move."""

import math
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core import curvature
from ...core.calibration.diagnosis import diagnose
from ...core.calibration.initial_search import initial_search
from ...core.calibration.scales import LINEAR_CURVATURE
from ...core.curvature import Curvature, Metric
from ...core.curvature.diagonal import Diagonal
from ...core.engine import Setup
from ...core.perturb.space import Space, UpdateOverflow
from ...core.state.records import draft
from ...core.step import Step
from ...directions import noise
from ...papers.newton.options import FormOptions
from ..algorithm import Algorithm
from . import direction, hessian_update, probes, step_size
from .state import BLOCK, WHOLE_GRADIENT, Cycle, Differences, QuasiNewtonState

# Chosen: near the origin, where the weights give no scale, the span is this many first probes.
_FIRST_SPAN = 30
# Chosen: on a plateau, the radius grows by this factor at each step.
_PLATEAU_GROWTH = 4
# Chosen: slopes count as exact if their mean square is this many times their variance ...
_ABOVE_SLOPE_NOISE = 10
# Chosen: ... and their Newton step should lower the loss by ten times the noise, so that a line
# search can see it.
_ABOVE_NOISE = 20
# Chosen: the radius is then this share of the step, so that the bias shrinks as the steps do.
_SHARE_OF_STEP = 0.1
# Chosen: on a bounded loss, probes and moves are at most this many times the first probe.
_CEILING = 2
# Chosen: above this many elements, a longer calibration costs little beside a gradient.
_MANY = 32


class Newton(NamedTuple):
    """A gradient, and minus its Newton step in the whitened coordinates of `metric`."""

    gradient: Tensor
    newton: Tensor
    metric: Metric


class QuasiNewton(Algorithm[QuasiNewtonState]):
    """The block quasi-Newton method as an `Algorithm`. It suits noise and minibatches too."""

    name, calibrated, keeps_hessian = "quasi_newton", True, True

    @staticmethod
    def make_space(setup: Setup[FormOptions]) -> Space:
        return setup.dense(gather=setup.options.short_diagonal(setup.size))

    def fresh(self) -> QuasiNewtonState:
        space, size = self.space, self.space.size
        estimate = curvature.identity(self.options.structure(size), self.options.rank, space)
        cycle = Cycle(
            order=torch.arange(size, device=space.device),
            ratios=space.zeros(size) + 1,
            product=space.zeros(size),
            path=space.zeros(size),
            position=space.zeros(size),
            gradient=space.zeros(size),
            reach=space.zeros(size),
        )
        return QuasiNewtonState(estimate, estimate.metric(torch.abs), cycle)

    def hessian(self, state: QuasiNewtonState) -> Curvature[Any]:
        return state.hessian

    def advance(self, step: Step, state: QuasiNewtonState) -> None:
        space, state.cycle = step.dense, draft(state.cycle)
        cycle = state.cycle
        if not cycle.radius and not _start(step, state, self.options.rank):
            return
        asked = cycle.radius
        loss, indices = fmean(diagnose(step, cycle)), _next_indices(step, cycle)
        block = probes.probe(
            step, cycle, indices, state.metric.columns(indices, space.origin), loss
        )
        square = float(block.slopes.square().mean())
        if not math.isfinite(square):
            raise UpdateOverflow
        on_plateau = not (square or block.second_differences.any() or cycle.unsettled)
        if on_plateau and (len(indices) == space.size or cycle.roughness):
            cycle.radius, cycle.expected = _PLATEAU_GROWTH * cycle.radius, loss
            if block.radii.max() < asked / 2:  # The columns reach no further, so calibrate again.
                vars(state).update(vars(self.fresh()))
            return
        exact = _is_exact(cycle, block, square)
        newton_step = _learn(step, state, block, loss, square, exact, self.options.rank)
        _move(step, state, block, loss, newton_step, exact)


def _start(step: Step, state: QuasiNewtonState, rank: int) -> bool:
    """Calibrate, and begin from a multiple of I. False while the loss is flat."""
    space, cycle = step.dense, state.cycle
    scales = initial_search(step, thorough=space.size > _MANY)
    if not scales.eps:
        return False
    trace = max(scales.trace, LINEAR_CURVATURE * scales.slope / scales.eps)
    state.hessian = state.hessian.from_diagonal(space.zeros(space.size) + trace / space.size, rank)
    state.metric = state.hessian.metric(torch.abs)
    cycle.radius, cycle.noise = scales.eps * math.sqrt(trace), scales.noise
    cycle.span = max(float(space.origin.abs().max()), _FIRST_SPAN * scales.eps * space.size**0.5)
    cycle.expected = step.probe.centre()
    if scales.levelled:
        cycle.ceiling, cycle.multimodal = _CEILING * scales.eps * space.size**0.5, scales.multimodal
    return True


def _next_indices(step: Step, cycle: Cycle) -> Tensor:
    """Return the next columns. Changing batches get small blocks, so that many batches are seen."""
    space = step.space
    usual = space.size if space.size <= WHOLE_GRADIENT and not cycle.unsettled else BLOCK
    if not cycle.cursor:  # Neighbouring elements tend to be redundant, so the order is random.
        keys = noise.fold_range(space.key(noise.SELECTION), 0, space.size, space.device)
        cycle.order = keys.argsort()
    left = space.size - cycle.cursor
    blocks = math.ceil(left / (step.options.samples or usual))
    return cycle.order[cycle.cursor :][: math.ceil(left / blocks)]


def _is_exact(cycle: Cycle, block: Differences, square: float) -> bool:
    """True if the closure is one fixed function, whose slopes are well above its noise."""
    error = cycle.noise * cycle.noise * float(block.radii.pow(-2).mean()) / 2
    needed = max(_ABOVE_SLOPE_NOISE * error, _ABOVE_NOISE * cycle.noise / len(block.indices))
    return not cycle.unsettled and square >= needed


def _wants_product(step: Step, state: QuasiNewtonState, exact: bool) -> bool:
    """True if the step should measure a Hessian-vector product, for want of whole gradients."""
    size = step.space.size
    partial = (step.options.samples or (size if size <= WHOLE_GRADIENT else BLOCK)) < size
    # The very first step cannot know yet whether the closure is a fixed function.
    reliable = (exact or not step.run.steps) and not step.options.probe_inside
    due = state.cycle.count >= state.cycle.product_due and type(state.hessian) is not Diagonal
    return partial and reliable and due


def _learn(
    step: Step,
    state: QuasiNewtonState,
    block: Differences,
    loss: float,
    square: float,
    exact: bool,
    rank: int,
) -> Newton:
    """Record the block's measurements, and update the estimate if they complete a cycle."""
    cycle, metric, size = state.cycle, state.metric, step.space.size
    hessian_update.record_ratios(step, cycle, block, loss)
    if _wants_product(step, state, exact):
        hessian_update.record_product(step, cycle, metric, block)
    else:
        cycle.product_due = max(cycle.product_due, cycle.count + 1)
    if cycle.noise and not exact:
        probes.adapt_to_noise(step, cycle, block)
    slopes = step.space.zeros(size).index_copy(0, block.indices, block.slopes)
    gradient, newton = metric.dual(slopes), slopes / cycle.ratios
    step_size.adjust_gain(cycle, metric, block, gradient, square, exact)
    cycle.cursor = (cycle.cursor + len(block.indices)) % size
    if not cycle.cursor:
        whole = exact and len(block.indices) == size
        hessian_update.end_cycle(step, state, gradient if whole else None)
        if len(block.indices) < size:
            hessian_update.diagonalize_at_bounds(step, state, rank)
        if whole:  # Only a whole gradient can be expressed in the new columns.
            metric, newton = state.metric, state.metric.whiten(gradient)
    return Newton(gradient, newton, metric)


def _move(
    step: Step,
    state: QuasiNewtonState,
    block: Differences,
    loss: float,
    newton_step: Newton,
    exact: bool,
) -> None:
    """Plan the update, and let the radius follow its length."""
    space, cycle, count = step.dense, state.cycle, len(block.indices)
    gradient, newton, metric = newton_step
    whole = count == space.size
    candidates, distance = direction.candidates(step, metric, newton, gradient, whole, cycle)
    if exact:
        length = step_size.by_line_search(step, cycle, block, candidates, gradient, loss)
        wanted = _SHARE_OF_STEP * min(length, 1.0) * distance / count**0.5
    else:
        length = step_size.by_gain(step, state, candidates[-1], gradient, loss)
        wanted = math.sqrt(cycle.square)
    step.run.lr = tuple(length * rate for rate in step.run.lr)
    probes.follow(cycle, wanted, count / space.size)
    cycle.span = max(cycle.span, float(space.planned().abs().max()))
