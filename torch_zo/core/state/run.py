"""What an optimizer remembers whichever engine it has."""

from dataclasses import dataclass

from torch import Tensor

from ..perturb.space import Space
from .records import later, omitted


@dataclass(frozen=True, eq=False)
class Average:
    """The running mean of the iterates."""

    count: int
    mean: Tensor
    lost: Tensor  # the rounding error of `mean`, added back next time

    @classmethod
    def empty(cls, space: Space) -> "Average":
        """Return the average of nothing."""
        return cls(0, space.zeros(space.size), space.zeros(space.size))

    def extended(self, point: Tensor) -> "Average":
        """Return the average with one more iterate."""
        change = self.lost.add(point - self.mean, alpha=1 / (self.count + 1))
        moved = self.mean + change
        return Average(self.count + 1, moved, change.sub_(moved - self.mean))


@dataclass(eq=False)
class Run:
    """Counters, and what the latest applied step reported."""

    seed: int = 0
    steps: int = 0  # the number of steps that were applied
    queries: int = 0
    loss: float | None = None
    lr: tuple[float, ...] = ()  # each group's rate, after calibration and decay
    eps: tuple[float, ...] = ()
    skipped: int = 0
    skips_in_a_row: int = 0
    flat_queries: int = 0  # probes in a row that changed nothing
    backoff: float = 1.0  # scales calibrated gains down after a skip
    algorithm: str | None = omitted()  # the algorithm that took the latest step
    average: Average | None = omitted()
    opposition: tuple[float, ...] = omitted(())  # how far the closure's slopes oppose a penalty's
    first_loss: float | None = omitted()  # the first step's highest loss, negated when maximizing
    # True once converged; probes that change nothing are then no fault.
    converged: bool = omitted(False)
    opening: tuple[float, ...] = omitted(())  # the levels of the first steps; see core/rise.py
    first_point: Tensor | None = later()  # the first iterate, if it is small
    # How far each of the latest steps in a row was above the first level.
    excesses: tuple[float, ...] = omitted(())
    confirmed: int = omitted(0)  # batches on which the first iterate has since done clearly better
    risen: bool = omitted(False)  # True once that rise has been reported
    # Only runs that calibrate a gain use the rest.
    failed: int = omitted(0)  # queries that had no finite loss
    units: Tensor | None = later()  # the unit of each element of a dense space, if they differ
    last_finite: Tensor | None = later()  # the previous iterate, in case this one has no loss
    levels: tuple[float, ...] = omitted(())  # the losses of recent steps
    spreads: tuple[float, ...] = omitted(())  # the logarithms of the ranges of those steps' probes
    curvatures: tuple[float, ...] = omitted(())  # the logarithms of calibration's recent curvatures
