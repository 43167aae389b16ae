"""A front for those who have a function and no loop."""

from .front import minimize
from .state import Result

__all__ = ["Result", "minimize"]
