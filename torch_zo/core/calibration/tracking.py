"""Keeps the scales up to date, from which `lr=None` and `eps=None` are set."""

import math
from dataclasses import dataclass, replace

from ..perturb.dense import DenseSpace
from ..probing.prober import CENTRE
from ..step import Sizes, Step
from . import kinks
from .diagnosis import JUMP, record_curvature, updated_noise
from .initial_search import initial_search
from .limits import TINY_SIZE, box_width, largest_size, rounding_floor, smallest_size, typical_size
from .probes import draw_normal
from .progress import SHORTEST_MEMORY, Progress
from .scales import KINKED, PROBE_SHARE, ROUGH, Scales, readable_difference

# Chosen: the gap between measurements is the run's length over this, so their cost fades.
_GAP_DIVISOR = 6
# Chosen: the longest gap, in steps. A measurement costs five queries.
_LONGEST_GAP = 48
# Chosen: the least weight of a new slope, which changes faster than curvature does.
_SLOPE_WEIGHT = 0.2
# Chosen: the weight of a new q in the test for kinks and roughness, which must react quickly.
_RECENT_WEIGHT = 0.4
# Chosen: how far one measurement, which is of one direction, may move eps.
_MOST_SHRINKING, _MOST_GROWTH = 0.5, 1.5
# Chosen: steps between updates of the floor of a given eps, which needs a pass over the weights.
_FLOOR_EVERY = 64


@dataclass(eq=False)
class Calibration:
    """The part of an engine's state behind `lr=None` and `eps=None`."""

    scales: Scales = Scales()
    progress: Progress = Progress()


def track(
    step: Step,
    state: Calibration,
    memory: float = SHORTEST_MEMORY,
    spreads: list[float] | None = None,
    samples: int = 0,
) -> bool:
    """Search for the scales at first, then remeasure them ever more rarely, if a gain needs them.

    They average about `memory` measurements. `spreads` shapes streamed directions by tensor.
    A gain for a step along this many `samples` also follows kinks.
    Returns False while the loss is flat, so that no step can be taken.
    """
    scales, steps = state.scales, step.run.steps
    if not (step.auto_lr or step.auto_eps) or (scales.eps and steps < scales.due):
        return True
    if step.probe.floored() if scales.eps else step.probe.settled():
        return bool(scales.eps)  # The closure shows nothing here.
    gap = min(1 + steps // _GAP_DIVISOR, _LONGEST_GAP)
    how = kinks.Stepping(samples, gap, state.progress)
    if scales.eps:
        state.scales = _remeasured(step, scales, memory, spreads, how)
    else:
        state.scales = replace(initial_search(step), due=steps + gap)
    state.scales = replace(state.scales, width=box_width(step))
    return bool(state.scales.eps)


def probe_sizes(step: Step, state: Calibration) -> Sizes:
    """Return this step's differencing sizes, calibrated or given."""
    if step.auto_lr or step.auto_eps:
        return step.sizes(state.scales.eps / step.directions.variance**0.5, state.scales.least)
    if not step.options.eps_decay:
        return step.sizes(0.0)
    if step.run.steps % _FLOOR_EVERY == 0:
        least = smallest_size(step, typical_size(step))
        least = max(least, step.space.resolution**0.5 * max(g["eps"] for g in step.groups))
        state.scales = replace(state.scales, least=least)
    return step.sizes(0.0, state.scales.least)


def _remeasured(
    step: Step, old: Scales, memory: float, spreads: list[float] | None, how: kinks.Stepping
) -> Scales:
    """Return the scales after five more points on a line, at the size in use and at half."""
    size = old.eps * step.run.backoff
    direction = draw_normal(step, 1)
    if spreads is not None:
        direction = [direction[0]._replace(scales=spreads)]
    (line,) = step.probe.lines(direction, size, (0, 1, -1, 0.5, -0.5))
    noise = old.noise
    if noise:
        noise = updated_noise(step, noise, [step.probe.centre(), *step.probe.at([CENTRE])])
    slope = abs(line[1] - line[-1]) / (2 * size)
    q = abs(line[1] + line[-1] - 2 * line[0]) / size**2
    half = abs(line[0.5] + line[-0.5] - 2 * line[0]) / 0.5**2 / size**2
    gap = how.steps
    if step.auto_lr and not old.stride and q > rounding_floor(step, line[0]) / size**2:
        record_curvature(step, q)
        # A sharp fall in a steady curvature may be a jump, so it is measured again at once.
        gap = 1 if q < old.trace / JUMP and old.steepest < old.trace else gap
    weight, least = 1 / min(old.count + 1, memory), old.least
    if isinstance(step.space, DenseSpace) and all(g["auto_eps"] for g in step.groups):
        least = smallest_size(step, typical_size(step))
    new = replace(
        old,
        due=step.run.steps + gap,
        least=least,
        noise=noise,
        slope=old.slope + max(weight, _SLOPE_WEIGHT) * (slope - old.slope),
        trace=old.trace + weight * (q - old.trace),
        square=old.square + weight * (q * q - old.square),
        full=old.full + _RECENT_WEIGHT * (q - old.full),
        half=old.half + _RECENT_WEIGHT * (half - old.half),
        count=old.count + 1,
    )
    wanted, flat = max(_wanted_size(step, new, line), _MOST_SHRINKING * old.eps), _is_flat(line)
    if how.samples and (old.stride or kinks.suspected(step, new, line)):
        new = kinks.remeasured(step, new, direction, line[0], how)
    if new.stride and not flat:
        wanted = min(max(wanted, kinks.LEAST_PROBE * new.stride), new.stride)
    growth = 1.0 if step.probe.undefined else _MOST_GROWTH
    wanted = min(wanted, growth * old.eps, largest_size(step, flat))
    return replace(new, eps=max(wanted, least, TINY_SIZE))


def _is_flat(line: dict[float, float]) -> bool:
    return len(set(line.values())) == 1


def _wanted_size(step: Step, scales: Scales, line: dict[float, float]) -> float:
    if _is_flat(line):
        return math.inf if line[0] else scales.eps
    most = max(scales.most, scales.eps)
    if scales.half > ROUGH * scales.full:
        return most
    if scales.half > KINKED * scales.full:
        return scales.eps  # At a kink the Newton step shrinks with the probe, without end.
    if not scales.trace:
        return math.inf
    floor = readable_difference(step, scales.noise, line[0])
    return max(
        PROBE_SHARE * scales.slope / scales.trace, min(math.sqrt(floor / scales.trace), most)
    )
