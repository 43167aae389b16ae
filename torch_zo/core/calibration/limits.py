"""The shortest and longest probes that dtypes and bounds allow."""

import math

from ..perturb import shards
from ..perturb.dense import DenseSpace
from ..step import Step

# Chosen: the first probe is this share of the weights' size, or of 1 if they are all zero.
_FIRST_SIZE = 0.01
# Chosen: a second difference of resolution^⅔ of the loss keeps a third of the loss's digits.
_READABLE_POWER = 2 / 3
# Chosen: a probe of resolution^0.8 of the weights keeps a fifth of their digits.
_PROBE_POWER = 0.8
# Guard: the fourth power of a probe, as in a squared curvature, must stay finite.
_FINITE_POWER = 0.25
# Chosen: a probe spans at most this share of the median distance between bounds.
_SHARE_OF_BOUNDS = 0.1
# Guard: four bits of a sum do not depend on its order, so sharding cannot change them.
_LEVELS = 16
# Guard: a size must never round to zero, which would read as not calibrated.
TINY_SIZE = 1e-100


def rounding_floor(step: Step, loss: float) -> float:
    """Return the smallest second difference that rounding of the loss leaves readable."""
    return step.probe.resolution**_READABLE_POWER * abs(loss)


def typical_size(step: Step) -> float:
    """Return the parameters' root mean square, coarsely rounded."""
    space, ranks = step.space, step.probe.ranks
    total, count = sum(space.squares()), float(space.size)
    if ranks is not None and space.sharded and not isinstance(space, DenseSpace):
        total, count = ranks.total([total, sum(shards.local(p).numel() for p in space.params)])
    fraction, exponent = math.frexp(math.sqrt(total / count))
    return math.ldexp(round(fraction * _LEVELS) / _LEVELS, exponent) if fraction < 1 else 0.0


def first_size(typical: float) -> float:
    """Return the probe to try first on parameters of this size."""
    return _FIRST_SIZE * (typical or 1.0)


def smallest_size(step: Step, typical: float) -> float:
    """Return the shortest probe that rounding of parameters of this size does not swamp."""
    return step.space.resolution**_PROBE_POWER * typical


def largest_size(step: Step, flat: bool = False) -> float:
    """Return the longest probe that the dtype and the bounds allow.

    On a plateau it may span them.
    """
    share = 0.5 if flat else _SHARE_OF_BOUNDS
    return min(step.space.largest**_FINITE_POWER, share * box_width(step))


def box_width(step: Step) -> float:
    """Return the median distance between bounds, in the tensor where that is least."""
    space, least = step.space, math.inf
    if not any(space.bounds):
        return least
    rescaled = isinstance(space, DenseSpace) and space.units is not None
    for low, high in [step.dense.box()] if rescaled else map(space.limits, range(len(space.sizes))):
        if low is not None and high is not None and (high > low).any():
            widths = high - low
            least = min(least, float(widths[widths > 0].float().median()))
    return least
