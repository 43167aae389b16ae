"""Mirrored probes along the columns of the metric's factor, a block of them each step.

In whitened coordinates the columns are orthonormal and the estimated curvature is 1, so a
probe of radius c should raise the loss by c²/2, and minus the slopes is the Newton step. While
slopes are exact, a line search sizes that step; in noise, a gain does.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .. import calibration
from ..curvature import STRUCTURES, Curvature, Metric
from ..gains import Progress
from ..perturb import noise
from ..perturb.space import Space, UpdateOverflow
from ..step import Step
from . import learning, moves, radius
from .state import WHOLE_SWEEP, Block, Sweep

_BLOCK = 8


def fresh(space: Space) -> dict[str, Any]:
    """The state of a new run."""
    vectors = (space.zeros(space.size) + start for start in (1, 0, 0, 0, 0, 0))
    state = Sweep(torch.arange(space.size, device=space.device), *vectors)  # type: ignore[arg-type]
    return {"sweep": vars(state), "progress": vars(Progress(state.gain))}


def advance(step: Step, structure: type[Curvature]) -> None:
    """One step: probe a block of columns, learn if the sweep is complete, and move."""
    state, space = Sweep(**step.run["sweep"]), step.dense
    step.run["sweep"] = vars(state)
    if not state.radius and not _start(step, state, structure):
        return
    loss = radius.check_closure(step, state)
    metric, indices = structure.metric_type(step.run["metric"]), _next_indices(step, state)
    block = radius.probe(step, state, indices, metric.columns(indices, space.origin), loss)
    square = float(block.slopes.square().mean())
    if not math.isfinite(square):
        raise UpdateOverflow
    whole = len(indices) == space.size
    if not (square or block.bends.any() or state.unsettled) and (whole or state.roughness):
        state.radius, state.expected = 4 * state.radius, loss  # A plateau: look further.
        return
    # Exact: the closure is one fixed function, and its slopes stand well clear of its noise.
    blur = state.noise * state.noise * float(block.radii.pow(-2).mean()) / 2
    exact = not state.unsettled and square >= max(10 * blur, 20 * state.noise / len(indices))

    learning.note_curvatures(step, state, block, loss)
    if _wants_product(step, state, structure, exact):
        learning.note_product(step, state, metric, block)
    else:
        state.product_due = max(state.product_due, state.sweeps + 1)
    if state.noise and not exact:
        radius.clear_the_noise(step, state, block)
    slopes = space.zeros(space.size).index_copy(0, indices, block.slopes)
    gradient, newton = metric.dual(slopes), slopes / state.ratios
    _adjust_gain(state, metric, block, gradient, square, exact)
    state.cursor = (state.cursor + len(indices)) % space.size
    if not state.cursor:
        paired = gradient if whole and exact else None
        refined = learning.end_sweep(step, state, structure(step.run["hessian"]), metric, paired)
        if paired is not None:
            metric, newton = refined, refined.whiten(gradient)

    candidates = moves.candidates(step, metric, newton, gradient, whole, state.span)
    if exact:
        length = _searched_move(step, state, block, candidates, gradient, loss)
        wanted = 0.1 * min(length, 1.0) * float(newton.norm()) / len(indices) ** 0.5
    else:
        length = _damped_move(step, state, candidates[-1], gradient, loss)
        wanted = math.sqrt(state.square)
    step.run["lr"] = tuple(length * rate for rate in step.run["lr"])
    radius.follow(state, wanted, len(indices) / space.size)
    state.span = max(state.span, float(space.planned().abs().max()))


def _start(step: Step, state: Sweep, structure: type[Curvature]) -> bool:
    """Calibrate, and begin from a multiple of I. False while the loss is flat."""
    scales, space = calibration.search(step), step.dense
    if not scales.eps:
        return False
    trace = max(scales.trace, 0.03 * scales.slope / scales.eps)
    diagonal = space.zeros(space.size) + trace / space.size
    estimate = structure.from_diagonal(diagonal, step.options["rank"])
    step.run["hessian"], step.run["metric"] = estimate.state, estimate.metric(torch.abs).state
    state.radius, state.noise = scales.eps * math.sqrt(trace), scales.noise
    state.span = max(float(space.origin.abs().max()), 30 * scales.eps * space.size**0.5)
    state.expected = step.probe.centre()
    return True


def _next_indices(step: Step, state: Sweep) -> Tensor:
    """The next columns. Changing batches get small blocks, so that many batches are seen."""
    space = step.space
    usual = space.size if space.size <= WHOLE_SWEEP and not state.unsettled else _BLOCK
    if not state.cursor:  # Neighbouring elements tend to be redundant, so the order is random.
        keys = noise.fold_range(space.key(noise.SELECTION), 0, space.size, space.device)
        state.order = keys.argsort()
    left = space.size - state.cursor
    blocks = math.ceil(left / (step.options["samples"] or usual))
    return state.order[state.cursor :][: math.ceil(left / blocks)]


def _wants_product(step: Step, state: Sweep, structure: type[Curvature], exact: bool) -> bool:
    size = step.space.size
    partial = (step.options["samples"] or (size if size <= WHOLE_SWEEP else _BLOCK)) < size
    # The very first step cannot know yet whether the closure is a fixed function.
    reliable = (exact or not step.run["steps"]) and not step.options["probe_inside"]
    due = state.sweeps >= state.product_due and structure is not STRUCTURES["diagonal"]
    return partial and reliable and due


def _adjust_gain(
    state: Sweep, metric: Metric, block: Block, gradient: Tensor, square: float, exact: bool
) -> None:
    """Raise the gain while gradients agree with recent ones, and lower it while they oppose them.

    At the best gain, as in a Kalman filter, each gradient is uncorrelated with those before.
    """
    weight = 0.3 * max(len(block.indices) / len(gradient), 0.1) if state.square else 1.0
    state.square += weight * (square - state.square)
    if exact:
        state.gain = max(state.gain, 0.5 * min(state.length, 1.0))
        state.path = torch.zeros_like(gradient)
        return
    past, scale = metric.whiten(state.path)[block.indices], max(state.square, square)
    agreement = float(past @ block.slopes) / (len(gradient) * scale) if scale else 0.0
    state.gain = min(1.0, state.gain * math.exp(min(max(2 * state.gain * agreement, -0.5), 0.5)))
    faded = torch.zeros_like(gradient).index_copy(0, block.indices, state.gain * past)
    state.path = state.path - metric.dual(faded) + gradient


def _searched_move(
    step: Step, state: Sweep, block: Block, candidates: list[Tensor], gradient: Tensor, loss: float
) -> float:
    # A whole gradient was costly, so it deserves a closer search than a block's.
    whole = len(block.indices) == len(gradient)
    first, tolerance = (1.0, 0.2) if whole else (min(1.0, 2 * state.length), 0.5)
    length, state.expected = moves.search(step, candidates, gradient, loss, first, tolerance)
    if length:
        state.length = math.sqrt(state.length * length)
    state.roughness *= 0.9 ** (len(block.indices) / len(gradient))
    if length < 0.1 and not state.noise:
        radius.note_roughness(step, state, block)
    return length


def _damped_move(step: Step, state: Sweep, move: Tensor, gradient: Tensor, loss: float) -> float:
    # Flat directions agree with themselves long after the noise in them outweighs the gain, so
    # on changing batches the progress really made has the last word.
    progress = Progress(**step.run["progress"])
    if state.unsettled:
        state.gain = min(state.gain, progress.share)
    length, state.expected = moves.damped(step, move, loss, state.gain, 4 * state.noise)
    promise = -float(gradient @ (step.dense.planned() - step.dense.origin))
    step.run["progress"] = vars(progress.after(loss, promise, 1.0))
    return length
