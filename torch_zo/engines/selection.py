"""The one place that picks an engine. docs/reference.md has the rule as a table."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .. import checks
from .base import Engine, Setup
from .second_order_options import FormOptions


class Rule(NamedTuple):
    """When an engine runs."""

    obstacles: Callable[[Setup[Any]], list[str]]  # the keywords given that it cannot honour
    suits: Callable[[Setup[Any]], bool]  # whether "auto" takes it if there are none


def _against_pools(setup: Setup[FormOptions]) -> list[str]:
    matrix = ["hessian"] if setup.options.structure(setup.size) != "diagonal" else []
    return matrix + setup.options.about_the_recursion() + setup.needs_flat


def _against_sweeps(setup: Setup[FormOptions]) -> list[str]:
    gain = [] if all(group["auto_lr"] for group in setup.groups) else ["lr"]
    directions = ["directions"] if setup.options.directions else []
    return gain + directions + setup.options.about_the_recursion()


def _against_hinge(setup: Setup[FormOptions]) -> list[str]:
    hessian = [] if setup.options.hessian == "auto" else ["hessian"]
    return hessian + setup.options.about_the_recursion()


def _hinged(setup: Setup[FormOptions]) -> bool:
    informed = setup.penalty is not None and setup.options.floor is not None
    return informed or not setup.directions.white


def _long_diagonal(setup: Setup[FormOptions]) -> bool:
    options, size = setup.options, setup.size
    return options.structure(size) == "diagonal" and not options.short_diagonal(size)


RULES = {
    "hinge": Rule(_against_hinge, _hinged),
    "pools": Rule(_against_pools, _long_diagonal),
    "sweeps": Rule(_against_sweeps, lambda setup: not _long_diagonal(setup)),
    "layers": Rule(lambda setup: [], lambda setup: True),
    "recursion": Rule(lambda setup: [], lambda setup: True),
}


def pick(offered: Sequence[type[Engine[Any, Any]]], setup: Setup[Any]) -> type[Engine[Any, Any]]:
    """The engine that the options name, or for "auto" the first on offer that suits."""
    engines = {engine.name: engine for engine in offered}
    name = checks.choice(f"{setup.method}'s engine", setup.options.engine, ("auto", *engines))
    if name == "auto":
        name = next(n for n in engines if RULES[n].suits(setup) and not RULES[n].obstacles(setup))
    elif obstacles := RULES[name].obstacles(setup):
        raise ValueError(
            f"engine={name!r} cannot honour {' and '.join(obstacles)} as given. Drop "
            f"{'that' if len(obstacles) == 1 else 'those'}, or pass engine='recursion'."
        )
    return engines[name]
