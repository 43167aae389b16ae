"""Zeroth-order optimizers for PyTorch: `opt.step(closure)` with no backward pass."""

from . import directions
from .core.optimizer import ZerothOrderOptimizer
from .core.probing.buffers import update_buffers_once
from .core.probing.closures import Batched
from .minimization import AskTell, Result, least_squares, minimize
from .networks.cross_entropy import cross_entropy
from .optimizers.akw import AKW
from .optimizers.cubic_newton import CubicNewton
from .optimizers.generalized_newton import GeneralizedNewton
from .optimizers.harp import HARP
from .optimizers.kw_newton import KWNewton
from .optimizers.layer_harp import LayerHARP
from .optimizers.spsa2 import SPSA2
from .optimizers.stein_newton import SteinNewton
from .optimizers.zoadamm import ZOAdaMM
from .optimizers.zosgd import ZOSGD

__version__ = "0.1.0"

__all__ = [
    "AKW",
    "HARP",
    "SPSA2",
    "ZOSGD",
    "AskTell",
    "Batched",
    "CubicNewton",
    "GeneralizedNewton",
    "KWNewton",
    "LayerHARP",
    "Result",
    "SteinNewton",
    "ZOAdaMM",
    "ZerothOrderOptimizer",
    "cross_entropy",
    "directions",
    "least_squares",
    "minimize",
    "update_buffers_once",
]
