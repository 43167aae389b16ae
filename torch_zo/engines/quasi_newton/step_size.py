"""Sizes a sweep's move: by a line search while slopes are exact, and in noise by a gain."""

import math

import torch
from torch import Tensor

from ...curvature import Metric
from ...measure.step import Step
from . import direction, probes
from .state import Block, QuasiNewtonState, Sweep

# Chosen: the weight of a whole sweep in the mean squared slope.
_SQUARE_WEIGHT = 0.3
# Chosen: how quickly agreement moves the gain's logarithm, and by how much at most in one step.
_ADAPTATION, _LARGEST_CHANGE = 2, 0.5
# Chosen: a line search's tolerance. The slopes were costly, so it is a close one.
_TOLERANCE = 0.2
# Chosen: a block's search starts at twice the recent length, so that the length can grow.
_OPTIMISM = 2
# Chosen: the share of its roughness that a sweep keeps, so that old jumps are forgotten.
_ROUGHNESS_KEPT = 0.9
# Chosen: a line search that finds less than this of the Newton step suggests roughness.
_POOR_LENGTH = 0.1
# Chosen: a noisy move stands unless it raises the loss by this many times the noise.
_SLACK = 4


def adjust_gain(
    sweep: Sweep, metric: Metric, block: Block, gradient: Tensor, square: float, exact: bool
) -> None:
    """Raise the gain while gradients agree with recent ones, and lower it while they oppose them.

    At the best gain, as in a Kalman filter, each gradient is uncorrelated with those before.
    """
    share = max(len(block.indices) / len(gradient), probes.LEAST_SHARE)
    sweep.square += (_SQUARE_WEIGHT * share if sweep.square else 1.0) * (square - sweep.square)
    if exact:
        sweep.path = torch.zeros_like(gradient)
        return
    past, scale = metric.whiten(sweep.path)[block.indices], max(sweep.square, square)
    agreement = float(past @ block.slopes) / (len(gradient) * scale) if scale else 0.0
    change = min(max(_ADAPTATION * sweep.gain * agreement, -_LARGEST_CHANGE), _LARGEST_CHANGE)
    sweep.gain = min(1.0, sweep.gain * math.exp(change))
    faded = torch.zeros_like(gradient).index_copy(0, block.indices, sweep.gain * past)
    sweep.path = sweep.path - metric.dual(faded) + gradient


def searched(
    step: Step, sweep: Sweep, block: Block, candidates: list[Tensor], gradient: Tensor, loss: float
) -> float:
    """Plan the best point along the candidates, and return its length."""
    share = len(block.indices) / len(gradient)
    first = 1.0 if share == 1 else min(1.0, _OPTIMISM * sweep.length)
    length, sweep.expected = direction.search(step, candidates, gradient, loss, first, _TOLERANCE)
    if length:
        sweep.length = math.sqrt(sweep.length * length)
    sweep.roughness *= _ROUGHNESS_KEPT**share
    if length < _POOR_LENGTH and not (sweep.noise or step.probe.undefined):
        probes.note_roughness(step, sweep, block)
    return length


def damped(
    step: Step, state: QuasiNewtonState, move: Tensor, gradient: Tensor, loss: float
) -> float:
    """Plan the gain's share of the move, and return that share."""
    sweep = state.sweep
    # Flat directions agree with themselves long after the noise in them outweighs the gain, so
    # on changing batches the progress really made has the last word.
    if sweep.unsettled:
        sweep.gain = min(sweep.gain, state.progress.share)
    length, sweep.expected = direction.damped(step, move, loss, sweep.gain, _SLACK * sweep.noise)
    promise = -float(gradient @ (step.dense.planned() - step.dense.origin))
    state.progress = state.progress.after(loss, promise, 1.0)
    return length
