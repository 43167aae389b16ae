"""Turns names and objects into plain descriptions, which checkpoints can hold, and back."""

from typing import Any

from .. import checks
from .base import Directions
from .bases import Basis, Coordinate
from .blurred import Blurred
from .isotropic import AsymmetricBernoulli, Gaussian, Rademacher, Sphere, Uniform

_NAMED: dict[str, Any] = {
    kind.name: kind
    for kind in (Rademacher, Gaussian, Sphere, Uniform, AsymmetricBernoulli, Coordinate, Blurred)
}


def describe(directions: Directions | str | None) -> tuple[Any, ...] | None:
    """Return (name, *arguments) of a distribution given by name or as an object."""
    if directions is None:
        return None
    if not isinstance(directions, Directions):
        directions = _NAMED[checks.choice("directions", directions, _NAMED)]()
    return directions.name, *directions.arguments()


def build(description: tuple[Any, ...]) -> Directions:
    """Return the distribution that `describe` described."""
    name, *arguments = description
    kind = Basis if name == Basis.name else _NAMED[name]
    if issubclass(kind, Coordinate) and arguments:
        first, replace, signed = arguments
        return kind(first, replace=replace, signed=signed)
    return kind(*arguments)
