"""Records a function's arithmetic once, to replay it without the interpreter that produced it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .problems import Array

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**"}
_FUNCTIONS = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "cosh", "arctan")


class Traced:
    """A number that writes down what is done to it. A branch on it raises TypeError."""

    def __init__(self, lines: list[str], expression: str) -> None:
        self.lines, self.name = lines, f"v{len(lines)}"
        lines.append(f"{self.name} = {expression}")

    def __bool__(self) -> bool:
        raise TypeError("The function branches on its argument.")

    def __eq__(self, other: object) -> bool:
        return bool(self)


def _binary(symbol: str, reflected: bool) -> Callable[[Traced, Any], Any]:
    def apply(self: Traced, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            other = other.item()
        if not isinstance(other, Traced) and (symbol, other) in (("+", 0), ("*", 0), ("*", 1)):
            return 0.0 if (symbol, other) == ("*", 0) else self
        sides = self.name, other.name if isinstance(other, Traced) else f"({float(other)!r})"
        return Traced(self.lines, f" {symbol} ".join(sides[::-1] if reflected else sides))

    return apply


def _unary(function: str) -> Callable[[Traced], Traced]:
    return lambda self: Traced(self.lines, f"{function}({self.name})")


for _name, _symbol in _OPERATORS.items():
    setattr(Traced, f"__{_name}__", _binary(_symbol, False))
    setattr(Traced, f"__r{_name}__", _binary(_symbol, True))
for _name, _function in {"__neg__": "-", "__pos__": "+", "__abs__": "abs"}.items():
    setattr(Traced, _name, _unary(_function))
for _name in _FUNCTIONS:  # NumPy looks these up on the elements of an object array.
    setattr(Traced, _name, _unary(f"np.{_name}"))


def trace(function: Callable[[Array], Any], size: int) -> str:
    """The source of `f(x)`, as straight-line code. A list of numbers comes back as an array."""
    lines: list[str] = []
    result = function(np.array([Traced(lines, f"x[{i}]") for i in range(size)], dtype=object))
    names = [each.name if isinstance(each, Traced) else str(each) for each in np.ravel(result)]
    returned = f"np.array([{', '.join(names)}])" if type(result) is list else f"float({names[0]})"
    return "\n    ".join(["def f(x):", *lines, f"return {returned}"])


def compiled(source: str) -> Callable[[Array], Any]:
    """The function that `trace` wrote."""
    names: dict[str, Any] = {"np": np}
    exec(source, names)
    return names["f"]
