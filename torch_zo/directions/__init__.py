"""Distributions of probe directions. Pass one, or its name, as `directions=`."""

from .base import Directions
from .bases import Basis, Coordinate
from .isotropic import AsymmetricBernoulli, Gaussian, Rademacher, Sphere, Uniform

__all__ = [
    "AsymmetricBernoulli",
    "Basis",
    "Coordinate",
    "Directions",
    "Gaussian",
    "Rademacher",
    "Sphere",
    "Uniform",
]
