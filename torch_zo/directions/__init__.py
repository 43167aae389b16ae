"""Distributions of probe directions. Pass one, or its name, as `directions=`."""

from .base import Directions
from .bases import Basis, Coordinate
from .blurred import Blurred
from .isotropic import AsymmetricBernoulli, Gaussian, Rademacher, Sphere, Uniform

__all__ = [
    "AsymmetricBernoulli",
    "Basis",
    "Blurred",
    "Coordinate",
    "Directions",
    "Gaussian",
    "Rademacher",
    "Sphere",
    "Uniform",
]
