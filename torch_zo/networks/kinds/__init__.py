"""The kinds of layer that can be tuned. base.py has the protocol, and finding.py lists them."""

from .base import Hook, Layer
from .finding import Found, find_layers
from .linear import Linear, Matrix
from .norms import Norm

__all__ = ["Found", "Hook", "Layer", "Linear", "Matrix", "Norm", "find_layers"]
