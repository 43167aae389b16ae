"""Mirrored probes along the columns of the metric's factor, a block of them each step.

In whitened coordinates the columns are orthonormal and the estimated curvature is 1, so a
probe of radius c should raise the loss by c²/2, and minus the slopes is the Newton step. While
slopes are exact, a line search sizes that step; in noise, a gain does.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import curvature
from ...curvature import Curvature, Metric
from ...curvature.diagonal import Diagonal
from ...directions import noise
from ...measure.step import Step
from ...perturb.space import Space, UpdateOverflow
from ...state.records import draft
from ...tuning.initial_search import initial_search
from ...tuning.scales import LINEAR_CURVATURE
from ..base import Engine, Setup
from ..second_order_options import FormOptions
from . import direction, hessian_update, probes, step_size
from .diagnosis import check_closure
from .state import BLOCK, WHOLE_SWEEP, Block, QuasiNewtonState, Sweep

# Chosen: near the origin, where the weights give no scale, the span is this many first probes.
_FIRST_SPAN = 30
# Chosen: on a plateau, each step looks this many times further.
_PLATEAU_GROWTH = 4
# Chosen: slopes are exact if their square is this many times the variance that noise gives them.
_ABOVE_BLUR = 10
# Chosen: and if their step should gain ten times the noise, so that a line search can see it.
_ABOVE_NOISE = 20
# Chosen: an exact probe is this share of the step, so its bias shrinks as the steps do.
_SHARE_OF_STEP = 0.1
# Chosen: on a bounded loss, probes and moves are at most this many times the first probe.
_CEILING = 2


class Heading(NamedTuple):
    """A gradient, and minus its Newton step in the whitened coordinates of `metric`."""

    gradient: Tensor
    newton: Tensor
    metric: Metric


class QuasiNewton(Engine[FormOptions, QuasiNewtonState]):
    """Probes a block of columns, learns if the sweep is complete, and moves."""

    name = algorithm = "quasi_newton"
    lands_safely = True

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return setup.dense(gather=setup.options.short_diagonal(setup.size))

    def fresh(self) -> QuasiNewtonState:
        space, size = self.space, self.space.size
        estimate = curvature.identity(self.options.structure(size), self.options.rank, space)
        sweep = Sweep(
            order=torch.arange(size, device=space.device),
            ratios=space.zeros(size) + 1,
            product=space.zeros(size),
            path=space.zeros(size),
            position=space.zeros(size),
            gradient=space.zeros(size),
            scales=space.zeros(size),
        )
        return QuasiNewtonState(estimate, estimate.metric(torch.abs), sweep)

    def hessian(self, state: QuasiNewtonState) -> Curvature[Any]:
        return state.hessian

    def forget(self, state: QuasiNewtonState) -> None:
        """Start again from nothing."""
        vars(state).update(vars(self.fresh()))

    def advance(self, step: Step, state: QuasiNewtonState) -> None:
        space, state.sweep = step.dense, draft(state.sweep)
        sweep = state.sweep
        if not sweep.radius and not _start(step, state, self.options.rank):
            return
        wanted = sweep.radius / 2
        loss, indices = check_closure(step, sweep), _next_indices(step, sweep)
        block = probes.probe(
            step, sweep, indices, state.metric.columns(indices, space.origin), loss
        )
        square = float(block.slopes.square().mean())
        if not math.isfinite(square):
            raise UpdateOverflow
        flat = not (square or block.second_differences.any() or sweep.unsettled)
        if flat and (len(indices) == space.size or sweep.roughness):
            sweep.radius, sweep.expected = _PLATEAU_GROWTH * sweep.radius, loss
            if block.radii.max() < wanted:  # The columns reach no further, so search afresh.
                self.forget(state)
            return
        exact = _is_exact(sweep, block, square)
        heading = _learn(step, state, block, loss, square, exact, self.options.rank)
        _move(step, state, block, loss, heading, exact)


def _start(step: Step, state: QuasiNewtonState, rank: int) -> bool:
    """Calibrate, and begin from a multiple of I. False while the loss is flat."""
    scales, space, sweep = initial_search(step), step.dense, state.sweep
    if not scales.eps:
        return False
    trace = max(scales.trace, LINEAR_CURVATURE * scales.slope / scales.eps)
    state.hessian = state.hessian.from_diagonal(space.zeros(space.size) + trace / space.size, rank)
    state.metric = state.hessian.metric(torch.abs)
    sweep.radius, sweep.noise = scales.eps * math.sqrt(trace), scales.noise
    sweep.span = max(float(space.origin.abs().max()), _FIRST_SPAN * scales.eps * space.size**0.5)
    sweep.expected = step.probe.centre()
    if scales.levelled:
        sweep.ceiling = _CEILING * scales.eps * space.size**0.5
    return True


def _next_indices(step: Step, sweep: Sweep) -> Tensor:
    """The next columns. Changing batches get small blocks, so that many batches are seen."""
    space = step.space
    usual = space.size if space.size <= WHOLE_SWEEP and not sweep.unsettled else BLOCK
    if not sweep.cursor:  # Neighbouring elements tend to be redundant, so the order is random.
        keys = noise.fold_range(space.key(noise.SELECTION), 0, space.size, space.device)
        sweep.order = keys.argsort()
    left = space.size - sweep.cursor
    blocks = math.ceil(left / (step.options.samples or usual))
    return sweep.order[sweep.cursor :][: math.ceil(left / blocks)]


def _is_exact(sweep: Sweep, block: Block, square: float) -> bool:
    """Whether the closure is one fixed function, whose slopes stand well clear of its noise."""
    blur = sweep.noise * sweep.noise * float(block.radii.pow(-2).mean()) / 2
    needed = max(_ABOVE_BLUR * blur, _ABOVE_NOISE * sweep.noise / len(block.indices))
    return not sweep.unsettled and square >= needed


def _wants_product(step: Step, state: QuasiNewtonState, exact: bool) -> bool:
    size = step.space.size
    partial = (step.options.samples or (size if size <= WHOLE_SWEEP else BLOCK)) < size
    # The very first step cannot know yet whether the closure is a fixed function.
    reliable = (exact or not step.run.steps) and not step.options.probe_inside
    due = state.sweep.sweeps >= state.sweep.product_due and type(state.hessian) is not Diagonal
    return partial and reliable and due


def _learn(
    step: Step,
    state: QuasiNewtonState,
    block: Block,
    loss: float,
    square: float,
    exact: bool,
    rank: int,
) -> Heading:
    """Note all that the block shows, and renew the estimate if it ends a sweep."""
    sweep, metric, size = state.sweep, state.metric, step.space.size
    hessian_update.note_curvatures(step, sweep, block, loss)
    if _wants_product(step, state, exact):
        hessian_update.note_product(step, sweep, metric, block)
    else:
        sweep.product_due = max(sweep.product_due, sweep.sweeps + 1)
    if sweep.noise and not exact:
        probes.clear_the_noise(step, sweep, block)
    slopes = step.space.zeros(size).index_copy(0, block.indices, block.slopes)
    gradient, newton = metric.dual(slopes), slopes / sweep.ratios
    step_size.adjust_gain(sweep, metric, block, gradient, square, exact)
    sweep.cursor = (sweep.cursor + len(block.indices)) % size
    if not sweep.cursor:
        whole = exact and len(block.indices) == size
        hessian_update.end_sweep(step, state, gradient if whole else None)
        if len(block.indices) < size:
            hessian_update.heed_bounds(step, state, rank)
        if whole:  # Only a whole gradient can be expressed in the new columns.
            metric, newton = state.metric, state.metric.whiten(gradient)
    return Heading(gradient, newton, metric)


def _move(
    step: Step, state: QuasiNewtonState, block: Block, loss: float, heading: Heading, exact: bool
) -> None:
    """Plan the update, and let the radius follow its length."""
    space, sweep, count = step.dense, state.sweep, len(block.indices)
    gradient, newton, metric = heading
    whole = count == space.size
    candidates, distance = direction.candidates(step, metric, newton, gradient, whole, sweep)
    if exact:
        length = step_size.searched(step, sweep, block, candidates, gradient, loss)
        wanted = _SHARE_OF_STEP * min(length, 1.0) * distance / count**0.5
    else:
        length = step_size.damped(step, state, candidates[-1], gradient, loss)
        wanted = math.sqrt(sweep.square)
    step.run.lr = tuple(length * rate for rate in step.run.lr)
    probes.follow(sweep, wanted, count / space.size)
    sweep.span = max(sweep.span, float(space.planned().abs().max()))
