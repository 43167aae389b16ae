"""Finds the probe size at which a bounded loss levels off, so that probes can stay short of it."""

from dataclasses import replace
from statistics import fmean

from .looks import ROUNDS, STRIDE, Look, Looks
from .scales import Scales

# Chosen: a loss has levelled off if this many sizes in a row change it within this factor, ...
_LEVEL_LOOKS, _SPREAD = 3, 3.0
# Chosen: ... but one that changes by this many times the noise leaves room enough below that.
_UNBOUNDED = 40
# Chosen: probes are then this share of the size at which it levels off.
_SHARE_OF_EDGE = 0.3


def below_ceiling(looks: Looks, first: Look) -> Scales | None:
    """If the loss is bounded, and wider probes soon change it no more: scales short of that."""
    seen, size = [first], looks.first_size
    for _ in range(ROUNDS):
        last, size = [look.change for look in seen[-_LEVEL_LOOKS:]], STRIDE * size
        # Noise that was underrated also seen level, so a low ceiling counts only far out.
        far = size > STRIDE * STRIDE * max(looks.typical, 1.0)
        level = max(last) < _SPREAD * min(last) and len(last) == _LEVEL_LOOKS
        if level and min(last) > looks.noise * (0.5 if far else STRIDE):
            break
        if size > looks.most or last[-1] > _UNBOUNDED * (looks.noise or first.change):
            return None
        if not (look := looks.wider(size)):
            return None
        seen.append(look)
    else:
        return None
    ceiling, size = fmean(last), looks.first_size
    for _ in range(ROUNDS):
        size /= STRIDE
        if seen[0].change < max(ceiling / 2, looks.noise) or size < looks.least:
            break
        seen.insert(0, looks.at(size))
    edge = _edge(seen[: 1 - _LEVEL_LOOKS], ceiling, looks.noise)
    eps = edge.scales.eps * _SHARE_OF_EDGE * ceiling / max(edge.change, ceiling / 2)
    scales = looks.at(max(eps, looks.least)).scales
    return replace(scales, most=scales.eps, levelled=bool(looks.noise)) if scales.eps else None


def _edge(looks: list[Look], ceiling: float, noise: float) -> Look:
    """The first that is clearly half way up, or else where a step up fits them best."""
    for look in looks:
        if look.change > max(ceiling / 2, _SPREAD * noise):
            return look
    excess = [min(look.change, ceiling) - ceiling / 2 for look in looks]
    return looks[max(range(len(looks)), key=lambda first: sum(excess[first:]))]
