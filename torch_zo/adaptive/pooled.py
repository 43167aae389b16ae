"""Diagonal HARP for large models: one curvature for each tensor, and probes where they pay.

Each direction perturbs a single tensor, so its slope and curvature belong to that tensor alone.
A direction on tensor b lowers the loss by about ‖g_b‖² / tr H_b, and tensors are drawn in
proportion to the square of that. Most directions are one-sided and share the loss at the origin.
"""

import bisect
import itertools
import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from .. import calibration
from ..directions import Rademacher
from ..gains import Progress
from ..perturb import noise
from ..perturb.space import Descent, Space
from ..probing import CENTRE, Move
from ..step import Step

T: Any = dict(k=0.03, m=12, power=2.0, explore=0.1, share=0.05, mirror=8)
_MEMORY = 16
_SIGNS = Rademacher()


@dataclass
class Pool:
    """One tensor's measurements."""

    size: float = 0.0  # the differencing size
    least: float = 0.0  # the smallest that the dtype resolves
    square: float = 0.0  # mean s², which estimates ‖g‖²
    trace: float = 0.0  # mean |q|, which estimates tr H
    slopes: int = 0
    bends: int = 0


def fresh(space: Space) -> dict[str, Any]:
    """The state of a new run."""
    pools = tuple(tuple(vars(Pool()).values()) for _ in space.params)
    return {
        "pools": pools,
        "scales": vars(calibration.Scales()),
        "progress": vars(Progress(T["k"])),
    }


def traces(run: dict[str, Any]) -> list[float]:
    """The estimated trace of each tensor's block of the Hessian."""
    return [Pool(*pool).trace for pool in run["pools"]]


def advance(step: Step) -> None:
    """One step: probe a few tensors, and give each a damped Newton step along its direction."""
    space, scales = step.space, calibration.Scales(**step.run["scales"])
    pools = [Pool(*pool) for pool in step.run["pools"]]
    if not scales.eps:
        scales = calibration.search(step) if step.auto_eps else _given_scales(step)
        step.run["scales"] = vars(scales)
        if not scales.eps:
            return
        leasts = [calibration.smallest_size(step, t) for t in calibration.typical_sizes(step)[:-1]]
        pools = [Pool(max(scales.eps, least), least) for least in leasts]
    count = step.options["samples"] or T["m"]
    picked, chances = _pick(step, pools, count)
    # Noise and coarse weights need long probes, on which one-sided slopes would be mostly bend.
    coarse = (
        bool(scales.noise)
        or not step.auto_eps
        or space.resolution > 1e-4
        or step.probe.resolution > 1e-4
    )
    streams = space.draw(step.directions if step.options["directions"] else _SIGNS, count)
    moves: list[Move] = []
    probes = []
    for j, (b, stream) in enumerate(zip(picked, streams)):
        pool, group = pools[b], step.groups[space.owners[b]]
        decay = (step.run["steps"] + 1) ** -step.options["eps_decay"]
        size = float(group["eps"]) * decay
        size *= pool.size * step.run["caution"] if group["auto_eps"] else 1.0
        stream = stream._replace(scales=[float(i == b) for i in range(len(pools))])
        mirrored = coarse or pool.bends < 1 + (pool.slopes + picked[:j].count(b)) / T["mirror"]
        moves += [(stream, size), (stream, -size)][: 1 + mirrored]
        probes.append((b, stream, size, mirrored))
    loss, losses = step.probe.around(moves, True)
    floor = 8 * scales.noise + calibration.rounding_floor(step, loss)
    measured, slopes, variance = iter(losses), [], step.directions.variance
    for b, _, size, mirrored in probes:
        pool, plus = pools[b], next(measured)
        if mirrored:
            minus = next(measured)
            pool.bends += 1
            bend = max(abs(plus + minus - 2 * loss), 0.1 * floor) / (size**2 * variance)
            pool.trace += (bend - pool.trace) / min(pool.bends, _MEMORY / 2)
            slopes.append((plus - minus) / (2 * size))
        else:
            slopes.append((plus - loss) / size - size * pool.trace * variance / 2)
        pool.slopes += 1
        pool.square += (slopes[-1] ** 2 / variance - pool.square) / min(pool.slopes, _MEMORY)

    progress, curvatures = Progress(**step.run["progress"]), _curvatures(pools)
    rates = step.rates(progress.share)
    weights, promise = [], 0.0
    for (b, _, size, _), slope in zip(probes, slopes):
        auto = step.groups[space.owners[b]]["auto_lr"]
        curvature = max(curvatures[b], 0.01 * abs(slope) / size, 1e-300)
        # A given lr multiplies the preconditioned estimate of the whole gradient.
        scale = 1.0 if auto else space.sizes[b] / (count * chances[b])
        weights.append(scale * slope / (curvature * variance))
        promise += rates[space.owners[b]] * weights[-1] * slope
    for b in set(picked):
        pool, old = pools[b], pools[b].size
        if pool.trace:
            wanted = max(
                T["share"] * math.sqrt(pool.square) / curvatures[b], math.sqrt(floor / pool.trace)
            )
            pool.size = max(min(wanted, 4 * old, 300 * scales.eps), old / 2, pool.least)
    step.run["eps"] = tuple(fmean(size for _, _, size, _ in probes) for _ in step.groups)
    step.run["pools"] = tuple(tuple(vars(pool).values()) for pool in pools)
    step.run["progress"] = vars(progress.after(loss, promise))
    ones, zeros = [1.0] * len(rates), [0.0] * len(rates)
    space.descend(Descent([probe[1] for probe in probes], weights, rates, ones, zeros, zeros, ()))


def _given_scales(step: Step) -> calibration.Scales:
    first, second = step.probe.at([CENTRE, CENTRE])
    return calibration.Scales(max(float(g["eps"]) for g in step.groups), noise=abs(first - second))


def _curvatures(pools: list[Pool]) -> list[float]:
    """Each tensor's trace, raised toward what its slopes suggest while it rests on few probes."""
    seen = [pool for pool in pools if pool.bends and pool.square]
    ratio = sum(p.trace for p in seen) / sum(p.square for p in seen) if seen else 0.0
    return [max(p.trace, (p.bends * p.trace + 2 * ratio * p.square) / (p.bends + 2)) for p in pools]


def _pick(step: Step, pools: list[Pool], count: int) -> tuple[list[int], list[float]]:
    """The tensors to probe, unseen ones first, and each tensor's chance of being drawn."""
    sizes = step.space.sizes
    gains = [p.square / c if c else 0.0 for p, c in zip(pools, _curvatures(pools))]
    best = max(gains)
    shares = [(gain / best) ** T["power"] if best else 1.0 for gain in gains]
    spare = T["explore"] * sum(shares) / len(shares)
    shares = [share + spare if size else 0.0 for share, size in zip(shares, sizes)]
    ends = list(itertools.accumulate(shares))
    # One draw places evenly spaced marks, which spreads the picks better than `count` draws.
    offset = noise.uniform(step.space.key(noise.SELECTION))
    drawn = [bisect.bisect(ends, (j + offset) / count * ends[-1]) for j in range(count)]
    unseen = [b for b, pool in enumerate(pools) if sizes[b] and not pool.bends]
    chances = [1 / len(pools) if unseen else share / ends[-1] for share in shares]
    return (unseen + [min(b, len(pools) - 1) for b in drawn])[:count], chances
