"""Notices when a paper's running mean of Hessian samples is mostly their noise."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...core.curvature import Curvature
from ...core.step import Step

# Chosen: noise swamps H̄ once it is over half its squared size, with a margin for chance.
_SWAMPED = 0.6
# Chosen: a few elements average their noise away within this many steps, and come to no harm.
_GRACE = 50
# Chosen: a loss this many times the first step's range above its highest probe is diverging.
_RANGES = 10

WARNING = (
    "Sampling noise swamps the Hessian estimate, so recursion='paper' may stall or diverge. Give "
    "new samples less weight, as in hessian_weight=(1, 300, 1) or, with hundreds of parameters, "
    "(1e-5, 1, 1). More samples, more damping or a lower lr also help; recursion='adaptive' needs "
    "none of these."
)


@dataclass(frozen=True)
class Watch:
    """Follows the product of H̄ with one fixed vector of signs."""

    ceiling: float  # a loss above which the run is diverging
    variance: float = 0.0  # the variance of that product, from the squares of the samples in it
    swamped: bool = False


def watched(
    step: Step,
    watch: Watch | None,
    old: Curvature[Any],
    new: Curvature[Any],
    signs: Tensor,
    weight: float,
    updates: int,
) -> Watch:
    """Return the watch after update number `updates` gave a sample this weight."""
    if watch is None:
        highest, lowest = max(step.probe.losses), min(step.probe.losses)
        watch = Watch(highest + _RANGES * (highest - lowest))
    if watch.swamped:
        return watch
    product = new.times(signs)
    added = float(product.sub(old.times(signs), alpha=1 - weight).square().sum())
    variance = (1 - weight) ** 2 * watch.variance + added
    due = updates >= _GRACE or step.probe.loss > watch.ceiling
    swamped = due and not variance <= _SWAMPED * float(product.square().sum())
    return replace(watch, variance=variance, swamped=swamped)
