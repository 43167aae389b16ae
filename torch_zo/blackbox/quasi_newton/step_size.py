"""The length of a move: from a line search while slopes are exact, and in noise from a gain."""

import math
from functools import partial

import torch
from torch import Tensor

from ...core.curvature import Metric
from ...core.line_search import backtrack, interpolate
from ...core.step import Step
from . import probes
from .state import Cycle, Differences, QuasiNewtonState

# Chosen: the weight of a whole cycle in the mean squared slope.
_SQUARE_WEIGHT = 0.3
# Chosen: the rate at which the gain's logarithm follows the correlation of successive gradients,
# and its largest change in one step.
_ADAPTATION, _LARGEST_CHANGE = 2, 0.5
# Chosen: the line search's tolerance. It is tight, since the slopes cost far more than a trial.
_TOLERANCE = 0.2
# Chosen: the roughness decays by this factor in a cycle, so that old jumps are forgotten.
_ROUGHNESS_KEPT = 0.9
# Chosen: a line search that ends below this share of the Newton step prompts a test for roughness.
_POOR_LENGTH = 0.1
# Chosen: a noisy move is accepted unless it raises the loss by this many times the noise.
_SLACK = 4


def by_line_search(
    step: Step, cycle: Cycle, block: Differences, moves: list[Tensor], gradient: Tensor, loss: float
) -> float:
    """Plan the lowest point along any of these moves. Returns its length, before multipliers."""
    space, multiplier = step.dense, min(max(step.run.lr), 1.0)
    best, length, cycle.expected = torch.zeros_like(gradient), 0.0, loss
    for move in moves:
        if (slope := float(gradient @ move)) < 0:
            t, found = interpolate(partial(_loss_along, step, move), loss, slope, 1.0, _TOLERANCE)
            if found < cycle.expected:
                best, length, cycle.expected = move, t, found
    space.plan(space.origin + multiplier * length * best)
    if length and multiplier < 1:
        cycle.expected = _backtrack(step, cycle, loss)[1]
    cycle.roughness *= _ROUGHNESS_KEPT ** (len(block.indices) / len(gradient))
    if length < _POOR_LENGTH and multiplier and not (cycle.noise or step.probe.undefined):
        probes.test_roughness(step, cycle, block)
    return length


def by_gain(
    step: Step, state: QuasiNewtonState, move: Tensor, gradient: Tensor, loss: float
) -> float:
    """Plan the gain's share of the move, or less if the loss rises. Returns that share."""
    space, cycle = step.dense, state.cycle
    # On changing batches, gradients stay correlated along flat directions long after the noise
    # outweighs the progress. So the progress really made caps the gain.
    if cycle.unsettled:
        cycle.gain = min(cycle.gain, state.progress.share)
    space.plan(space.origin + max(step.run.lr) * cycle.gain * move)
    share, cycle.expected = _backtrack(step, cycle, loss)
    predicted = -float(gradient @ (space.planned() - space.origin))
    state.progress = state.progress.after(loss, predicted, 1.0)
    return share * cycle.gain


def adjust_gain(
    cycle: Cycle, metric: Metric, block: Differences, gradient: Tensor, square: float, exact: bool
) -> None:
    """Raise the gain while gradients correlate with recent ones, and lower it while they oppose.

    At the best gain, as in a Kalman filter, each gradient is uncorrelated with those before.
    """
    share = max(len(block.indices) / len(gradient), probes.LEAST_SHARE)
    cycle.square += (_SQUARE_WEIGHT * share if cycle.square else 1.0) * (square - cycle.square)
    if exact:
        cycle.path = torch.zeros_like(gradient)
        return
    past, scale = metric.whiten(cycle.path)[block.indices], max(cycle.square, square)
    correlation = float(past @ block.slopes) / (len(gradient) * scale) if scale else 0.0
    change = min(max(_ADAPTATION * cycle.gain * correlation, -_LARGEST_CHANGE), _LARGEST_CHANGE)
    cycle.gain = min(1.0, cycle.gain * math.exp(change))
    faded = torch.zeros_like(gradient).index_copy(0, block.indices, cycle.gain * past)
    cycle.path = cycle.path - metric.dual(faded) + gradient


def _loss_along(step: Step, move: Tensor, length: float) -> float:
    return step.probe.point(step.dense.confine(step.dense.origin + length * move))


def _backtrack(step: Step, cycle: Cycle, loss: float) -> tuple[float, float]:
    """Shorten the plan until it does not raise the loss.

    Returns the share left, and the loss there.
    """
    share, found = backtrack(step, lambda point, found: found <= loss + _SLACK * cycle.noise)
    if not share:
        step.dense.plan(step.dense.origin)  # This still brings the origin inside the constraints.
    return share, found if share else loss
