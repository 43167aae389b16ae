"""The engine named "pools": diagonal HARP for large models, with one curvature for each tensor.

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
_SURVEY_EVERY = 2
# Chosen: one tensor alone must move further to show, but at most this many times as far.
_LONGEST_SURVEY = 10.0
# Chosen: a bend is clear above twice the noise plus a tenth of the rounding floor. That is laxer
# than calibration, since visits are averaged.
_ABOVE_NOISE, _ABOVE_ROUNDING = 2, 0.1
# Chosen: visits that a tensor's curvature averages, so that it can follow the run.
_MEMORY = 8
# Chosen: a probe lost in noise comes back this much longer, but only on the first visits.
_LENGTHENING, _LENGTHENED_VISITS = 3, 4
# Chosen: a bend this many times its floor needs no longer probe than the usual one.
_AMPLE = 30
# Chosen: one visit can be off by a factor e³ ≈ 20, so only differences beyond that count at first.
_DOUBT = 3
# Chosen: a boost at most doubles at a survey, and stays below 4 to the power of its clear visits.
_BOOST_GROWTH, _BOOST_PER_VISIT = 2, 4.0
# Guard: keeps that power finite.
_LARGEST_POWER = 20


class Pool(NamedTuple):
    """One tensor. Its part of a direction has variance `boost`."""

    boost: float = 1.0
    trace: float = 0.0  # mean |q| along this tensor alone, which estimates tr H of its block
    size: float = 0.0  # the differencing size of those probes; zero for the usual one
    visits: int = 0
    clear: int = 0  # visits on which the curvature showed above noise and rounding


@dataclass(eq=False, kw_only=True)
class PoolsState(Calibration):
    """Calibration, and a pool for each trainable tensor."""

    pools: tuple[Pool, ...]


class Pools(Engine[FormOptions, PoolsState]):
    """Steps along a few shaped directions, with a look at one tensor's curvature now and then."""

    name = "pools"

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return setup.streamed()

    def fresh(self) -> PoolsState:
        return PoolsState(pools=(Pool(),) * len(self.space.params))

    def hessian(self, state: PoolsState) -> Diagonal:
        """Each tensor's mean curvature; that of the others if it was not visited yet."""
        space, usual = self.space, _mean_curvature(state.pools, self.space.sizes)
        means = [p.trace / size if p.visits else usual for p, size in zip(state.pools, space.sizes)]
        sizes = torch.tensor(space.sizes, device=space.device)
        return Diagonal(space.zeros(0).new_tensor(means).repeat_interleave(sizes))

    def advance(self, step: Step, state: PoolsState) -> None:
        space, count = step.space, self.options.samples or _SAMPLES
        spreads = [math.sqrt(pool.boost) for pool in state.pools]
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
        if step.run.steps % _SURVEY_EVERY == 0:
            _survey(step, state, size, widths)
            _reshape(state, space.sizes)
        zeros, directions = [0.0] * len(rates), [each._replace(scales=along) for each in streams]
        space.descend(Descent(directions, weights, rates, widths, zeros, zeros, ()))


def _stencil(step: Step, state: PoolsState, size: float) -> Stencil:
    """One-sided, if calibration has shown that to be safe."""
    scales, calibrated = state.scales, step.auto_lr or step.auto_eps
    straight = not scales.noise and size * scales.trace < _ONE_SIDED_UP_TO * scales.slope
    return stencils.SLOPES["forward" if calibrated and straight else "central"]


def _rates(step: Step, state: PoolsState, count: int, square: float) -> list[float]:
    """Each group's gain, for `count` directions with this mean squared slope."""
    if not step.auto_lr:
        return step.rates(0.0)
    rates = step.rates(1 / state.scales.curvature(state.progress.share * count, square**0.5))
    promise = square * max(rate for rate, group in zip(rates, step.groups) if group["auto_lr"])
    state.progress = state.progress.after(step.probe.loss, promise)
    return rates


def _survey(step: Step, state: PoolsState, size: float, widths: list[float]) -> None:
    """Measure the least visited tensor, the largest first."""
    space, pools, caution = step.space, state.pools, step.run.caution
    filled = (i for i, count in enumerate(space.sizes) if count)
    index = min(filled, key=lambda i: (pools[i].visits, -space.sizes[i]))
    pool, owner = pools[index], space.owners[index]
    size *= widths[owner]
    if step.groups[owner]["auto_eps"]:
        size = pool.size or size * min(_LONGEST_SURVEY, math.sqrt(space.size / space.sizes[index]))
    (stream,) = space.draw(_SIGNS, 1, noise.SECOND)
    alone = stream._replace(scales=[float(i == index) for i in range(len(pools))])
    (line,) = step.probe.lines([alone], size * caution, (0, 1, -1))
    bend = abs(line[1] + line[-1] - 2 * line[0])
    floor = _ABOVE_NOISE * state.scales.noise + _ABOVE_ROUNDING * rounding_floor(step, line[0])
    visits, measured = pool.visits + 1, max(bend, floor) / (size * caution) ** 2
    lengthen = bend <= floor and visits < _LENGTHENED_VISITS
    visited = pool._replace(
        trace=pool.trace + (measured - pool.trace) / min(visits, _MEMORY),
        size=_LENGTHENING * size if lengthen else size * (bend <= _AMPLE * floor),
        visits=visits,
        clear=pool.clear + (bend > floor),
    )
    state.pools = (*pools[:index], visited, *pools[index + 1 :])


def _mean_curvature(pools: tuple[Pool, ...], sizes: list[int]) -> float:
    seen = sum(size for pool, size in zip(pools, sizes) if pool.visits)
    return sum(pool.trace for pool in pools) / seen if seen else 0.0


def _reshape(state: PoolsState, sizes: list[int]) -> None:
    """Move each boost toward the inverse of its tensor's curvature, relative to the mean."""
    usual, pools, added = _mean_curvature(state.pools, sizes), [], 0.0
    for pool, size in zip(state.pools, sizes):
        if pool.clear and usual:
            gap = math.log(usual * size / pool.trace)
            gap = math.copysign(max(abs(gap) - _DOUBT / math.sqrt(pool.clear), 0.0), gap)
            most = _BOOST_PER_VISIT ** min(pool.clear, _LARGEST_POWER)
            boost = min(math.exp(gap), _BOOST_GROWTH * pool.boost, most)
            added += max(boost - pool.boost, 0.0) * pool.trace
            pool = pool._replace(boost=boost)
        pools.append(pool)
    state.pools = tuple(pools)
    state.scales = replace(state.scales, trace=state.scales.trace + added)
