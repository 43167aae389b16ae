"""Diagonal HARP for large models, with one curvature for each tensor.

Directions move all tensors at once, each scaled by its pooled curvature. Where the loss allows,
they are one-sided and share the loss at the origin, so that each costs a single query.
"""

import math
from dataclasses import astuple, dataclass
from typing import Any

from .. import calibration, stencils
from ..calibration import Scales
from ..directions import Rademacher
from ..estimates import probe_sizes
from ..gains import Progress
from ..perturb import noise
from ..perturb.space import Descent, Space
from ..step import Step

_SIGNS = Rademacher()
_SAMPLES = 8


@dataclass
class Pool:
    """One tensor. Its part of a direction has variance `boost`."""

    boost: float = 1.0
    trace: float = 0.0  # mean |q| along this tensor alone, which estimates tr H of its block
    size: float = 0.0  # the differencing size of those probes
    visits: int = 0
    clear: int = 0  # visits on which the curvature showed above noise and rounding


def fresh(space: Space) -> dict[str, Any]:
    """The state of a new run."""
    pools = (astuple(Pool()),) * len(space.params)
    return {"pools": pools, "scales": vars(Scales()), "progress": vars(Progress())}


def curvatures(run: dict[str, Any], sizes: list[int]) -> list[float]:
    """Each tensor's mean curvature; that of the others if it was not visited yet."""
    pools = [Pool(*pool) for pool in run["pools"]]
    usual = _mean_curvature(pools, sizes)
    return [pool.trace / size if pool.visits else usual for pool, size in zip(pools, sizes)]


def advance(step: Step) -> None:
    """One step along a few shaped directions, with a look at one tensor's curvature."""
    space, count = step.space, step.options["samples"] or _SAMPLES
    spreads = [math.sqrt(pool[0]) for pool in step.run["pools"]]
    progress, scales = Progress(**step.run["progress"]), None
    if step.auto_lr or step.auto_eps:
        scales = calibration.track(step, progress.memory, spreads)
        if not scales.eps:
            return
    size, widths = probe_sizes(step, scales)
    streams = space.draw(step.directions if step.options["directions"] else _SIGNS, count)
    probes = space.widen([stream._replace(scales=spreads) for stream in streams], widths)
    # A one-sided slope is off by size · q/2, which only adds noise. That is worth half the
    # queries until it is about as large as the slope.
    straight = scales is not None and not scales.noise and size * scales.trace < 1.2 * scales.slope
    slopes = step.probe.differences(
        probes, size, stencils.SLOPES["forward" if straight else "central"]
    )
    weights = [slope / (count * step.directions.variance) for slope in slopes]
    square = sum(weight * slope for weight, slope in zip(weights, slopes))

    rates = step.rates(1 / scales.curvature(progress.share * count, square**0.5) if scales else 0.0)
    if step.auto_lr:
        promise = square * max(rate for rate, group in zip(rates, step.groups) if group["auto_lr"])
        step.run["progress"] = vars(progress.after(step.probe.loss, promise))
    # A calibrated gain steps along Δ, and a given one along the gradient estimate ΣΔ.
    along = [s if step.groups[g]["auto_lr"] else 1 / s for s, g in zip(spreads, space.owners)]
    if step.run["steps"] % 2 == 0:
        _survey(step, size, widths)
    zeros, directions = [0.0] * len(rates), [stream._replace(scales=along) for stream in streams]
    space.descend(Descent(directions, weights, rates, widths, zeros, zeros, ()))


def _survey(step: Step, size: float, widths: list[float]) -> None:
    """Measure the least visited tensor, the largest first, and reshape the directions."""
    space, pools = step.space, [Pool(*pool) for pool in step.run["pools"]]
    index = min(
        (i for i, count in enumerate(space.sizes) if count),
        key=lambda i: (pools[i].visits, -space.sizes[i]),
    )
    pool, owner = pools[index], space.owners[index]
    size *= widths[owner]
    if step.groups[owner]["auto_eps"]:  # One tensor alone must move further to show.
        size = pool.size or size * min(10.0, math.sqrt(space.size / space.sizes[index]))
    (stream,) = space.draw(_SIGNS, 1, noise.SECOND)
    alone = stream._replace(scales=[float(i == index) for i in range(len(pools))])
    (line,) = step.probe.lines([alone], size * step.run["caution"], (0, 1, -1))
    bend = abs(line[1] + line[-1] - 2 * line[0])
    floor = 2 * step.run["scales"]["noise"] + 0.1 * calibration.rounding_floor(step, line[0])
    pool.visits += 1
    pool.clear += bend > floor
    measured = max(bend, floor) / (size * step.run["caution"]) ** 2
    pool.trace += (measured - pool.trace) / min(pool.visits, 8)
    # Come back with a longer probe if this one was lost in noise, but not without end.
    pool.size = 3 * size if bend <= floor and pool.visits < 4 else size * (bend <= 30 * floor)
    _reshape(step, pools)


def _mean_curvature(pools: list[Pool], sizes: list[int]) -> float:
    seen = sum(size for pool, size in zip(pools, sizes) if pool.visits)
    return sum(pool.trace for pool in pools) / seen if seen else 0.0


def _reshape(step: Step, pools: list[Pool]) -> None:
    """Move each boost toward the inverse of its tensor's curvature, relative to the mean.

    One visit can be off by an order of magnitude, so only differences beyond that count at first.
    """
    usual, added = _mean_curvature(pools, step.space.sizes), 0.0
    for pool, size in zip(pools, step.space.sizes):
        if pool.clear and usual:
            gap = math.log(usual * size / pool.trace)
            gap = math.copysign(max(abs(gap) - 3 / math.sqrt(pool.clear), 0.0), gap)
            boost = min(math.exp(gap), 2 * pool.boost, 4.0 ** min(pool.clear, 20))
            added += max(boost - pool.boost, 0.0) * pool.trace
            pool.boost = boost
    step.run["pools"] = tuple(tuple(vars(pool).values()) for pool in pools)
    step.run["scales"] = {**step.run["scales"], "trace": step.run["scales"]["trace"] + added}
