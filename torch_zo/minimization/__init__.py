"""Fronts for those who have a function and no loop, or a loop and no function."""

from .ask_tell import AskTell
from .front import least_squares, minimize
from .state import Result

__all__ = ["AskTell", "Result", "least_squares", "minimize"]
