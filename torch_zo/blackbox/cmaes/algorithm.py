"""Generations of CMA-ES as steps of an optimizer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.calibration.units import evened
from ...core.state.records import later
from ...core.step import Step
from ...directions import noise
from ..algorithm import Algorithm
from ..local import first_sizes
from ..sampler import Sampler
from .parameters import default_population
from .strategy import CMAES, CONVERGED_POWER


@dataclass(eq=False)
class CMAESState:
    """The distribution, and where the latest step left the parameters."""

    strategy: CMAES | None = later()
    position: Tensor | None = later()


class CMAESAlone(Algorithm[CMAESState]):
    """One generation a step. The parameters follow the mean, so batches and noise do no harm."""

    name, lands_safely = "cmaes", False

    def fresh(self) -> CMAESState:
        return CMAESState()

    def advance(self, step: Step, state: CMAESState) -> None:
        sampler, loss, strategy = Sampler(step), step.probe.centre(), state.strategy
        if not sampler.size:
            return
        moved = state.position is None or not torch.equal(sampler.origin, state.position)
        if strategy is None or moved or is_finished(sampler, strategy):
            strategy = begin(
                sampler, sampler.origin, wide_deviations(sampler, first_sizes(sampler))
            )
        state.strategy = strategy = generation(sampler, strategy)[0]
        mean = sampler.rounded(strategy.mean.clamp(sampler.low, sampler.high))
        state.position, _ = sampler.move_toward(mean, loss, strategy.deviations())


def wide_deviations(sampler: Sampler, sizes: Tensor) -> Tensor:
    """Return standard deviations for a wide search: half of an initial design's steps."""
    return evened(sizes).minimum((sampler.high - sampler.low) / 2) / 2


def begin(sampler: Sampler, mean: Tensor, deviations: Tensor) -> CMAES:
    """Return the first distribution of a search around `mean`."""
    key = sampler.space.key(noise.SELECTION)
    return CMAES.around(mean, deviations, default_population(sampler.size, sampler.width), key)


def generation(sampler: Sampler, strategy: CMAES) -> tuple[CMAES, Tensor, list[float]]:
    """Measure one generation.

    Returns the next distribution, and the points and losses behind it.
    """
    points, losses = sampler.evaluate(strategy.points().clamp(sampler.low, sampler.high))
    return strategy.after(points, points.new_tensor(losses)), points, losses


def is_finished(sampler: Sampler, strategy: CMAES) -> bool:
    """True if it has converged as far as the dtype allows, or stagnated."""
    return strategy.finished(sampler.space.resolution**CONVERGED_POWER)
