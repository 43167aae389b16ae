"""What the trust region and BFGS share: a centre that they improve, on one fixed function."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.calibration.diagnosis import Diagnosis, diagnose
from ..core.calibration.units import likely_scales
from ..core.curvature.full import Full
from ..core.state.records import later
from .sampler import Sampler

# Chosen: a first step is this share of an element's size, so that it never changes the sign.
SHARE_OF_SIZE = 0.4
# Chosen: the fewest queries in a step, so that measuring its origin is a small part of it.
_SHORTEST_STEP = 16


@dataclass(eq=False, kw_only=True)
class LocalSearch(Diagnosis):
    """The state of a search around one centre. Vectors hold only the free elements."""

    centre: Tensor
    loss: float  # the loss at the centre
    position: Tensor  # where the parameters were left: the centre, unless a scheduler slows them
    sizes: Tensor  # each element's step in a first initial design, which stands for its scale
    bounds: Tensor  # the user's bounds, in two rows
    low: Tensor  # the bounds, tightened by any hidden constraints found
    high: Tensor
    age: int = 0  # steps since the first
    queries: int = 0  # the queries made since CMA-ES last had a turn
    undefined: bool = False  # True if the latest trial had no finite loss
    converged: bool = False  # True if the search can find no lower point nearby
    readable: Tensor | None = later()  # the latest usable Hessian, over all elements

    def estimate(self) -> Full | None:
        """Return the Hessian that `opt.hessian()` reports, or None if there is none yet."""
        return None if self.readable is None else Full(self.readable)

    def add(self, points: Tensor, losses: list[float]) -> None:
        """Keep these samples, if the method has a use for them."""

    def extents(self) -> Tensor:
        """Return how far the search reaches along each element."""
        raise NotImplementedError

    def move_to_best(self, points: Tensor, losses: list[float], margin: float = 0.0) -> bool:
        """Centre on the lowest of these samples, if it is lower by more than `margin`."""
        lowest = min(losses)
        if better := lowest < self.loss - margin:
            self.centre, self.loss = points[losses.index(lowest)], lowest
        return better


def first_sizes(sampler: Sampler) -> Tensor:
    """Return a step for each element, from its start and its bounds."""
    return SHARE_OF_SIZE * likely_scales(sampler.origin, sampler.low, sampler.high)


def at_origin(sampler: Sampler, loss: float) -> dict[str, Any]:
    """Return the fields of a search that starts where the parameters are."""
    return {
        "centre": sampler.origin,
        "loss": loss,
        "position": sampler.origin,
        "sizes": first_sizes(sampler),
        "bounds": torch.stack([sampler.low, sampler.high]),
        "low": sampler.low,
        "high": sampler.high,
        "unsettled": 0,
    }


def queries_per_step(sampler: Sampler) -> int:
    """Return the usual length of a step, which ends with the first iteration that reaches it."""
    return max(2 * sampler.size + 2, _SHORTEST_STEP)


def measure(sampler: Sampler, search: LocalSearch, points: Tensor) -> tuple[Tensor, list[float]]:
    """Evaluate the rows, clipped to the search's bounds, and keep them."""
    points, losses = sampler.evaluate(points.clamp(search.low, search.high))
    search.add(points, losses)
    return points, losses


def what_changed(sampler: Sampler, search: LocalSearch) -> str:
    """Measure the origin, and return what has spoiled the samples since the last step, or ""."""
    sampler.step.probe.centre()
    if not torch.equal(sampler.origin, search.position):
        return "the parameters were moved between steps"
    if not torch.equal(torch.stack([sampler.low, sampler.high]), search.bounds):
        return "the bounds were changed"
    repeats, search.age = diagnose(sampler.step, search), search.age + 1
    if search.noise:
        search.add(search.position.expand(len(repeats), -1), repeats)
    return "the closure changed between steps" if search.unsettled else ""


def move(sampler: Sampler, search: LocalSearch, extents: Tensor) -> None:
    """Plan the update to the centre."""
    search.position, search.expected = sampler.move_toward(search.centre, search.loss, extents)


def end_step(sampler: Sampler, search: LocalSearch) -> None:
    """Plan the update of a local search's own step, and count that step's queries."""
    move(sampler, search, search.extents())
    search.queries += sampler.step.probe.queries if search.age else 0
