"""Gives each element its own unit, where the start or the bounds suggest unlike scales."""

import math

import torch
from torch import Tensor

from ...directions import Rademacher
from ...directions.noise import CALIBRATION
from ..perturb.dense import DenseSpace
from ..perturb.space import SMALL
from ..step import Step
from .limits import rounding_floor

# Chosen: scales are grouped into classes a factor 2⁴ wide, and a unit grows by that factor.
_CLASS = 4
# Chosen: scales within this factor of each other, as those of random weights are, need no units.
_WORTHWHILE = 64.0
# Chosen: an element's scale is taken to be at most this many times its distance from a bound.
_ROOM = 10
# Chosen: a bound says nothing of an element's scale from this many times its size, or times 1.
_FARTHEST = 1e6
# Chosen: a probe moves each element of a class by this share of its supposed size.
_PROBE = 0.1
# Chosen: a unit stops growing when its class's second difference is this many times the largest at
# the likely scales.
_TOO_STRONG = 16.0


def telling_bounds(start: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bounds that say something of an element's scale.

    Very wide ones, such as ±1e30, become infinite.
    """
    far = _FARTHEST * start.abs().clamp(min=1)
    return low.where(start - low <= far, -math.inf), high.where(high - start <= far, math.inf)


def likely_scales(start: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Guess each element's scale from its size and bounds, or else use the largest scale."""
    low, high = telling_bounds(start, low, high)
    signs = torch.stack([start.abs(), high - low, _ROOM * (start - low), _ROOM * (high - start)])
    sizes = signs.where(signs > 0, math.inf).amin(0)
    known = sizes.isfinite()
    return sizes.where(known, sizes[known].max() if known.any() else 1.0)


def evened(sizes: Tensor) -> Tensor:
    """Raise each size to the largest other one that may differ from it just by chance."""
    return sizes.where(sizes < _WORTHWHILE / 2 * sizes[:, None], 0.0).amax(1)


def settle(step: Step) -> None:
    """Before the first calibration, rescale the space if probes confirm the likely scales.

    An element may start small by chance. So each class of like scales has its unit raised until its
    second difference matches the others'.
    """
    space = step.space
    if not isinstance(space, DenseSpace) or not _free_to_rescale(step):
        return
    low, high = space.box()
    sizes = likely_scales(space.origin, low, high)
    top = float(sizes.max())
    if top < _WORTHWHILE * sizes.min():
        return
    shares, widest = (_power_of_two(each / top).clamp(max=1) for each in (sizes, high - low))
    widest = widest.where(widest > 0, 1.0)  # No element needs a unit beyond its range.
    signs, levels = space.draw(Rademacher(), 1, CALIBRATION)[0], (shares.log2() / _CLASS).round()

    def second_difference(members: Tensor, units: Tensor) -> float:
        moves = [(signs * members * units, side * _PROBE * top) for side in (1, -1)]
        return abs(sum(step.probe.attempt(moves)) - 2 * step.probe.centre())

    classes = [levels == level for level in levels.unique()]
    usual = max(
        filter(math.isfinite, (second_difference(each, shares) for each in classes)), default=0.0
    )
    usual += rounding_floor(step, step.probe.centre())
    for members in classes:
        trial, found = shares, 0.0
        while found <= _TOO_STRONG * usual and (trial < widest)[members].any():
            trial = torch.minimum(2**_CLASS * trial, widest)
            before, found = found, second_difference(members, trial)
            # The unit at which the class would have the usual second difference.
            fitting = _power_of_two(trial * min(usual / (found or usual or 1.0), 1.0) ** 0.5)
            if before <= usual:
                shares = fitting.maximum(shares).where(members, shares)
        shares = widest.where(members, shares) if found <= _TOO_STRONG * usual else shares
    if shares.min() * space.size > 1:  # The least of n random weights is 1/n of the largest.
        shares = widest
    if shares.min() < 1 / _WORTHWHILE**0.5:
        step.run.units = shares
        space.rescale(shares)


def _power_of_two(values: Tensor) -> Tensor:
    return values.log2().round().exp2()


def _free_to_rescale(step: Step) -> bool:
    """True if nothing that the user gave is tied to the present units."""
    return (
        step.space.size <= SMALL
        and step.run.units is None
        and step.options.rescalable
        and all(g["auto_lr"] and g["auto_eps"] and not g.get("weight_decay") for g in step.groups)
    )
