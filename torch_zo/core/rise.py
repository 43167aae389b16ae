"""Notices a loss that stays clearly above its start.

The first loss is that of one batch, which may be an easy or an empty one. So a rise above it is
only a suspicion. It counts if the loss is also above those of the next few batches. If it is not,
the first batch was unusual or the very first steps did the harm. A small problem settles that by
measuring its first iterate on the present batches.
"""

import math
from dataclasses import replace
from statistics import median

from torch import Tensor

from .. import checks
from .perturb.dense import DenseSpace
from .perturb.space import SMALL
from .probing.prober import NonFiniteLoss
from .state.run import Run
from .step import Step
from .trend import Trend, Window, has_risen

# Chosen: the steps that show what losses the first weights have. Two of them may be odd.
_OPENING = 5
# Chosen: a loss is above another when it exceeds it by this share of the other's size.
_ABOVE = 0.5
# Chosen: after 30 such steps in a row that is clear if it is well beyond the noise, or if the loss
# is a thousand times the start. Otherwise it takes 200 steps.
_STEPS_ABOVE, _FAR_ABOVE, _LONG_ABOVE = 30, 1e3, 200
# Chosen: the first iterate must do clearly better on this many batches in a row.
_CONFIRMATIONS = 4
# Chosen: where it cannot be measured, a given lr is blamed for a rise to this many times the first
# loss. Calibration has tested its own first steps.
_BLAMED = 10
# Chosen: a relapse counts from this many steps on, if it exceeds this share of the first loss.
_FIRST_RELAPSE, _RELAPSE = 128, 0.02


def watch(step: Step) -> None:
    """Take note of a planned step's loss, and set `run.risen` once a rise is certain."""
    run, probe, level = step.run, step.probe, step.probe.level
    if len(run.opening) < _OPENING:
        if not (run.opening or any(probe.losses)):
            return  # This batch has nothing to teach.
        if not run.opening and isinstance(space := step.space, DenseSpace) and space.size <= SMALL:
            run.first_point = space.unscaled(space.origin).clone()
        run.opening = (*run.opening, level)
    first = run.opening[0]
    if run.risen or not _is_above(level, first):
        run.excesses, run.confirmed = (), 0
        return
    run.excesses = (*run.excesses, level - first)
    if _is_lasting(run.excesses, first):
        _judge(step, level)


def warn_of_relapse(trend: Trend, run: Run) -> None:
    """Warn if a loss that fell has climbed again, as it can when the gradient is biased."""
    margin = _RELAPSE * abs(run.first_loss or 0.0)
    if trend.is_due(_FIRST_RELAPSE) and has_risen(trend.earlier, trend.recent, margin):
        checks.warn(
            f"The mean loss has worsened again, by {trend.recent.mean - trend.earlier.mean:.3g} "
            f"over {trend.recent.count} guided steps. If the data changed, call opt.reset() at the "
            "change. Otherwise their bias is building up: go back to the checkpoint with the best "
            "held-out loss."
        )


def forgotten(run: Run) -> Run:
    """Return the run without its record of the first losses, so that a new start is measured."""
    return replace(run, first_loss=None, opening=(), first_point=None, excesses=(), risen=False)


def _judge(step: Step, level: float) -> None:
    """Report the rise, or wait for more batches, or take a higher level for the start's."""
    run = step.run
    lowest = run.opening[0] + min(run.excesses[-_STEPS_ABOVE:])
    if run.first_point is None:
        start = median(run.opening)
        blamed = not step.auto_lr and lowest > _BLAMED * run.opening[0] > 0
        run.risen = blamed or _is_above(lowest, start)
    elif _is_above(lowest, max(run.opening)):
        run.risen = True
    elif _is_above(level, start := _loss_at(step, run.first_point)):
        run.confirmed += 1
        run.risen = run.confirmed == _CONFIRMATIONS
        return
    if not run.risen:
        run.opening = (start if start < math.inf else level, *run.opening[1:])
        run.excesses, run.confirmed = (), 0


def _is_above(level: float, start: float) -> bool:
    return level - start > _ABOVE * abs(start)


def _is_lasting(excesses: tuple[float, ...], first: float) -> bool:
    if len(excesses) < _STEPS_ABOVE:
        return False
    recent = excesses[-_STEPS_ABOVE:]
    clear = (
        has_risen(Window.of([0.0]), Window.of(recent)) or min(recent) > _FAR_ABOVE * abs(first) > 0
    )
    return clear or len(excesses) >= _LONG_ABOVE


def _loss_at(step: Step, point: Tensor) -> float:
    """Measure one point, without changing the step's plan or its loss."""
    probe, space = step.probe, step.dense
    space.keep_plan()
    losses, centre = [*probe.losses], probe.centre_loss
    try:
        return probe.point(point.to(space.origin) / (1 if space.units is None else space.units))
    except NonFiniteLoss:
        return math.inf
    finally:
        probe.losses, probe.centre_loss = losses, centre
