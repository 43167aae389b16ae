"""Whether a run's gradients look like those around a minimum: even in size, and cancelling."""

from dataclasses import dataclass

import torch
from torch import Tensor

# Derived: around a minimum an element's sum is at most standard normal in units of its root sum
# of squares. Five such units pass by chance less than once in a million.
_DEVIATIONS = 5.0
# Chosen: the steps after which no single one should hold half of all squared slopes.
_ENOUGH = 100


@dataclass(frozen=True, eq=False)
class Sums:
    """Running sums of the gradient estimates."""

    total: Tensor
    squares: Tensor
    largest: float  # the largest mean squared slope of any step


def extend(sums: Sums | None, gradient: Tensor, square: float) -> Sums:
    """Return the sums after one more step, whose slopes have this mean square."""
    if sums is None:
        return Sums(gradient.clone(), gradient.square(), square)
    squares = torch.addcmul(sums.squares, gradient, gradient)
    return Sums(sums.total + gradient, squares, max(sums.largest, square))


def fault(sums: Sums, count: int, squares: float) -> str:
    """Say what shows that the run is lost, given all its steps' `squares`, or return ""."""
    if not (sums.total.abs() <= _DEVIATIONS * sums.squares.sqrt()).all():
        return "its slopes keep pointing one way, so it is still travelling, stuck, or at a bound"
    if count >= _ENOUGH and not 2 * sums.largest <= squares:
        return "one step's slopes outweigh all the others, so it began or was thrown far off"
    return ""
