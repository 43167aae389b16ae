"""Zeroth-order SGD with a per-tensor preconditioner: diagonal HARP for large models.

Zhu, "Hessian-Aided Random Perturbation (HARP) Using Noisy Zeroth-Order Queries", with Σ constant
within each tensor, since no run is long enough to measure single entries. Tensor i has variance
σᵢ², which follows the inverse of its mean curvature. From m random directions vⱼ, with slopes sⱼ
along σ·vⱼ,

    θ ← θ − a · σ · Σⱼ sⱼvⱼ / m    with a calibrated gain a, or
    θ ← θ − a / σ · Σⱼ sⱼvⱼ / m    with a given one (the paper's equation 2).

Every other step measures one tensor's curvature, by a second difference along that tensor alone.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ..core.calibration.limits import rounding_floor
from ..core.calibration.tracking import Calibration, probe_sizes, track
from ..core.curvature.diagonal import Diagonal
from ..core.engine import Setup
from ..core.perturb.space import Descent, Space
from ..core.probing import stencils
from ..core.probing.stencils import Stencil
from ..core.step import Step
from ..directions import Rademacher, noise
from ..papers.newton.options import FormOptions
from .algorithm import Algorithm

_SIGNS = Rademacher()
# Chosen: directions a step. The centre and the curvature probes then add a quarter to the queries.
_SAMPLES = 8
# Chosen: a one-sided slope costs half the queries, and is off by size · q/2, which only adds noise.
# It is used while size · q is under this many times the slope.
_ONE_SIDED_UP_TO = 1.2
# Chosen: steps between measurements of one tensor, which cost two queries each.
_MEASURE_EVERY = 2
# Chosen: a probe of one tensor must be longer to change the loss, by at most this factor.
_LONGEST_PROBE = 10.0
# Chosen: a second difference is significant above twice the noise plus a tenth of the rounding
# floor. That is less than calibration asks, since visits are averaged.
_ABOVE_NOISE, _ABOVE_ROUNDING = 2, 0.1
# Chosen: the visits in a tensor's running mean of curvature.
_MEMORY = 8
# Chosen: on its first four visits, an insignificant probe is tripled for the next.
_LENGTHENING, _LENGTHENED_VISITS = 3, 4
# Chosen: after a second difference this many times its floor, the probe returns to the usual size.
_AMPLE = 30
# Chosen: log-curvatures are soft-thresholded by this over √visits, since one visit can be off by a
# factor e³ ≈ 20.
_DOUBT = 3
# Chosen: a variance at most doubles in one update, and stays below 4 to the power of its
# significant visits.
_MOST_GROWTH, _GROWTH_PER_VISIT = 2, 4.0
# Guard: keeps that power finite.
_LARGEST_POWER = 20


class TensorCurvature(NamedTuple):
    """One tensor's block of the Hessian. Its part of a direction has this `variance`."""

    variance: float = 1.0
    trace: float = 0.0  # mean |q| along this tensor alone, which estimates tr H of its block
    size: float = 0.0  # the differencing size of those probes; zero for the usual one
    visits: int = 0
    clear: int = 0  # visits on which the curvature showed above noise and rounding


@dataclass(eq=False, kw_only=True)
class PerTensorState(Calibration):
    """Calibration, and a block for each trainable tensor."""

    blocks: tuple[TensorCurvature, ...]


class PerTensor(Algorithm[PerTensorState]):
    """The per-tensor method as an `Algorithm`. It streams its directions, and copies no weights."""

    name, lands_safely, calibrated, keeps_hessian = "per_tensor", False, True, True

    @staticmethod
    def make_space(setup: Setup[FormOptions]) -> Space:
        return setup.streamed()

    def fresh(self) -> PerTensorState:
        return PerTensorState(blocks=(TensorCurvature(),) * len(self.space.params))

    def hessian(self, state: PerTensorState) -> Diagonal:
        """Return each tensor's mean curvature, or the others' mean if it is not measured yet."""
        space, usual = self.space, _mean_curvature(state.blocks, self.space.sizes)
        means = [
            p.trace / size if p.visits else usual for p, size in zip(state.blocks, space.sizes)
        ]
        sizes = torch.tensor(space.sizes, device=space.device)
        return Diagonal(space.zeros(0).new_tensor(means).repeat_interleave(sizes))

    def advance(self, step: Step, state: PerTensorState) -> None:
        space, count = step.space, self.options.samples or _SAMPLES
        spreads = [math.sqrt(block.variance) for block in state.blocks]
        if not track(step, state, state.progress.memory, spreads):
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
    """Choose one-sided differences if calibration shows that they are safe, or else central."""
    scales, calibrated = state.scales, step.auto_lr or step.auto_eps
    straight = not scales.noise and size * scales.trace < _ONE_SIDED_UP_TO * scales.slope
    return stencils.SLOPES["forward" if calibrated and straight else "central"]


def _rates(step: Step, state: PerTensorState, count: int, square: float) -> list[float]:
    """Return each group's gain, for `count` directions with this mean squared slope."""
    if not step.auto_lr:
        return step.rates(0.0)
    rates = step.rates(1 / state.scales.curvature(state.progress.share * count, square**0.5))
    predicted = square * max(rate for rate, group in zip(rates, step.groups) if group["auto_lr"])
    state.progress = state.progress.after(step.probe.loss, predicted)
    return rates


def _measure_one(step: Step, state: PerTensorState, size: float, widths: list[float]) -> None:
    """Measure the curvature of the tensor with the fewest visits, the largest first."""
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


def _mean_curvature(blocks: tuple[TensorCurvature, ...], sizes: list[int]) -> float:
    seen = sum(size for block, size in zip(blocks, sizes) if block.visits)
    return sum(block.trace for block in blocks) / seen if seen else 0.0


def _update_variances(state: PerTensorState, sizes: list[int]) -> None:
    """Move each variance toward the mean curvature divided by its tensor's."""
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
