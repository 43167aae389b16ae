"""The engine named "blocks": diagonal HARP for large models, with one curvature for each tensor.

Directions move all tensors at once, each scaled by its pooled curvature. Where the loss allows,
they are one-sided and share the loss at the origin, so that each costs a single query.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ..curvature.diagonal import Diagonal
from ..directions import Rademacher, noise
from ..measure import stencils
from ..measure.stencils import Stencil
from ..measure.step import Step
from ..perturb.space import Descent, Space
from ..state.records import saved_as
from ..tuning.calibration import Calibration, probe_sizes, track
from ..tuning.limits import rounding_floor
from .base import Engine, Setup
from .second_order_options import FormOptions

_SIGNS = Rademacher()
# Chosen: directions a step. With eight, the shared loss and the survey add a quarter in queries.
_SAMPLES = 8
# Chosen: a one-sided slope is off by size · q/2, which only adds noise. That is worth half the
# queries until size · q is this many times the slope.
_ONE_SIDED_UP_TO = 1.2
# Chosen: steps between surveys, each of which costs two queries.
_MEASURE_EVERY = 2
# Chosen: one tensor alone must move further to show, but at most this many times as far.
_LONGEST_PROBE = 10.0
# Chosen: a second is clear above twice the noise plus a tenth of the rounding floor. That is laxer
# than calibration, since visits are averaged.
_ABOVE_NOISE, _ABOVE_ROUNDING = 2, 0.1
# Chosen: visits that a tensor's curvature averages, so that it can follow the run.
_MEMORY = 8
# Chosen: a probe lost in noise comes back this much longer, but only on the first visits.
_LENGTHENING, _LENGTHENED_VISITS = 3, 4
# Chosen: a second this many times its floor needs no longer probe than the usual one.
_AMPLE = 30
# Chosen: one visit can be off by a factor e³ ≈ 20, so only differences beyond that count at first.
_DOUBT = 3
# Chosen: a variance at most doubles at a survey, and stays below 4 to the power of its clear visits.
_MOST_GROWTH, _GROWTH_PER_VISIT = 2, 4.0
# Guard: keeps that power finite.
_LARGEST_POWER = 20


class Block(NamedTuple):
    """One tensor. Its part of a direction has variance `variance`."""

    variance: float = 1.0
    trace: float = 0.0  # mean |q| along this tensor alone, which estimates tr H of its block
    size: float = 0.0  # the differencing size of those probes; zero for the usual one
    visits: int = 0
    clear: int = 0  # visits on which the curvature showed above noise and rounding


@dataclass(eq=False, kw_only=True)
class PerTensorState(Calibration):
    """Calibration, and a block for each trainable tensor."""

    blocks: tuple[Block, ...] = saved_as("pools")


class PerTensor(Engine[FormOptions, PerTensorState]):
    """Steps along a few shaped directions, with a look at one tensor's curvature now and then."""

    name, algorithm = "pools", "per_tensor"

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return setup.streamed()

    def fresh(self) -> PerTensorState:
        return PerTensorState(blocks=(Block(),) * len(self.space.params))

    def hessian(self, state: PerTensorState) -> Diagonal:
        """Each tensor's mean curvature; that of the others if it was not visited yet."""
        space, usual = self.space, _mean_curvature(state.blocks, self.space.sizes)
        means = [
            p.trace / size if p.visits else usual for p, size in zip(state.blocks, space.sizes)
        ]
        sizes = torch.tensor(space.sizes, device=space.device)
        return Diagonal(space.zeros(0).new_tensor(means).repeat_interleave(sizes))

    def advance(self, step: Step, state: PerTensorState) -> None:
        space, count = step.space, self.options.samples or _SAMPLES
        spreads = [math.sqrt(block.variance) for block in state.blocks]
        if step.probe.settled() or not track(step, state, state.progress.memory, spreads):
            return
        size, widths = probe_sizes(step, state)
        streams = space.draw(step.directions if self.options.directions else _SIGNS, count)
        probes = space.widen([stream._replace(scales=spreads) for stream in streams], widths)
        slopes = step.probe.differences(probes, size, _stencil(step, state, size))
        weights = [slope / (count * step.directions.variance) for slope in slopes]
        rates = _rates(step, state, count, sum(w * slope for w, slope in zip(weights, slopes)))
        # A calibrated gain steps along Δ, and a given one along the gradient estimate ΣΔ.
        along = [s if step.groups[g]["auto_lr"] else 1 / s for s, g in zip(spreads, space.owners)]
        if step.run.steps % _MEASURE_EVERY == 0:
            _measure_one(step, state, size, widths)
            _update_variances(state, space.sizes)
        zeros, directions = [0.0] * len(rates), [each._replace(scales=along) for each in streams]
        space.descend(Descent(directions, weights, rates, widths, zeros, zeros, ()))


def _stencil(step: Step, state: PerTensorState, size: float) -> Stencil:
    """One-sided, if calibration has shown that to be safe."""
    scales, calibrated = state.scales, step.auto_lr or step.auto_eps
    straight = not scales.noise and size * scales.trace < _ONE_SIDED_UP_TO * scales.slope
    return stencils.SLOPES["forward" if calibrated and straight else "central"]


def _rates(step: Step, state: PerTensorState, count: int, square: float) -> list[float]:
    """Each group's gain, for `count` directions with this mean squared slope."""
    if not step.auto_lr:
        return step.rates(0.0)
    rates = step.rates(1 / state.scales.curvature(state.progress.share * count, square**0.5))
    promise = square * max(rate for rate, group in zip(rates, step.groups) if group["auto_lr"])
    state.progress = state.progress.after(step.probe.loss, promise)
    return rates


def _measure_one(step: Step, state: PerTensorState, size: float, widths: list[float]) -> None:
    """Measure the least visited tensor, the largest first."""
    space, blocks, backoff = step.space, state.blocks, step.run.backoff
    filled = (i for i, count in enumerate(space.sizes) if count)
    index = min(filled, key=lambda i: (blocks[i].visits, -space.sizes[i]))
    block, owner = blocks[index], space.owners[index]
    size *= widths[owner]
    if step.groups[owner]["auto_eps"]:
        size = block.size or size * min(_LONGEST_PROBE, math.sqrt(space.size / space.sizes[index]))
    (stream,) = space.draw(_SIGNS, 1, noise.SECOND)
    alone = stream._replace(scales=[float(i == index) for i in range(len(blocks))])
    (line,) = step.probe.lines([alone], size * backoff, (0, 1, -1))
    second = abs(line[1] + line[-1] - 2 * line[0])
    floor = _ABOVE_NOISE * state.scales.noise + _ABOVE_ROUNDING * rounding_floor(step, line[0])
    visits, measured = block.visits + 1, max(second, floor) / (size * backoff) ** 2
    lengthen = second <= floor and visits < _LENGTHENED_VISITS
    visited = block._replace(
        trace=block.trace + (measured - block.trace) / min(visits, _MEMORY),
        size=_LENGTHENING * size if lengthen else size * (second <= _AMPLE * floor),
        visits=visits,
        clear=block.clear + (second > floor),
    )
    state.blocks = (*blocks[:index], visited, *blocks[index + 1 :])


def _mean_curvature(blocks: tuple[Block, ...], sizes: list[int]) -> float:
    seen = sum(size for block, size in zip(blocks, sizes) if block.visits)
    return sum(block.trace for block in blocks) / seen if seen else 0.0


def _update_variances(state: PerTensorState, sizes: list[int]) -> None:
    """Move each variance toward the inverse of its tensor's curvature, relative to the mean."""
    usual, blocks, added = _mean_curvature(state.blocks, sizes), [], 0.0
    for block, size in zip(state.blocks, sizes):
        if block.clear and usual:
            gap = math.log(usual * size / block.trace)
            gap = math.copysign(max(abs(gap) - _DOUBT / math.sqrt(block.clear), 0.0), gap)
            most = _GROWTH_PER_VISIT ** min(block.clear, _LARGEST_POWER)
            variance = min(math.exp(gap), _MOST_GROWTH * block.variance, most)
            added += max(variance - block.variance, 0.0) * block.trace
            block = block._replace(variance=variance)
        blocks.append(block)
    state.blocks = tuple(blocks)
    state.scales = replace(state.scales, trace=state.scales.trace + added)
