"""Picks the engine, from the problem's size and the keywords given."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .. import checks
from ..core.engine import Engine, Setup
from ..papers.newton.options import FormOptions


class Rule(NamedTuple):
    """When an engine runs."""

    obstacles: Callable[[Setup[Any]], list[str]]  # the keywords given that it cannot honour
    suits: Callable[[Setup[Any]], bool]  # whether "auto" takes it if there are none
    reason: str = ""  # the same in words


def build(offered: Sequence[type[Engine[Any, Any]]], setup: Setup[Any]) -> Engine[Any, Any]:
    """The engine that the options name, or for "auto" the first on offer that suits."""
    names = {name: kind for kind in offered for name in (kind.name, *_SYNONYMS.get(kind.name, ()))}
    name = checks.choice(f"{setup.method}'s engine", setup.options.engine, ("auto", *names))
    if name == "auto":
        suitable = [kind.name for kind in offered if RULES[kind.name].suits(setup)]
        name = next(each for each in suitable if not RULES[each].obstacles(setup))
        reason = RULES[name].reason
        if name != suitable[0]:
            reason = _cannot_honour(suitable[0], RULES[suitable[0]].obstacles(setup))
    elif obstacles := RULES[names[name].name].obstacles(setup):
        raise ValueError(
            f"{_cannot_honour(name, obstacles)}. Drop "
            f"{'that' if len(obstacles) == 1 else 'those'}, or pass engine='recursion'."
        )
    else:
        reason = f"engine={name!r} was given"
    engine = names[name](setup)
    engine.reason = reason
    return engine


def _cannot_honour(engine: str, obstacles: list[str]) -> str:
    return f"engine={engine!r} cannot honour {' and '.join(obstacles)} as given"


def _against_per_tensor(setup: Setup[FormOptions]) -> list[str]:
    matrix = ["hessian"] if setup.options.structure(setup.size) != "diagonal" else []
    return matrix + setup.options.about_the_recursion() + setup.needs_flat


def _against_quasi_newton(setup: Setup[FormOptions]) -> list[str]:
    gain = [] if all(group["auto_lr"] for group in setup.groups) else ["lr"]
    directions = ["directions"] if setup.options.directions else []
    return gain + directions + setup.options.about_the_recursion()


def against_sampling(setup: Setup[FormOptions]) -> list[str]:
    """The trust region, BFGS and CMA-ES choose their own points, and keep a d × d matrix."""
    options = setup.options
    given = {
        "eps": not all(group["auto_eps"] for group in setup.groups),
        "eps_decay": options.eps_decay,
        "samples": options.samples,
        "project": setup.project is not None,
        "hessian": options.hessian not in ("auto", "full"),
    }
    return _against_quasi_newton(setup) + [name for name, value in given.items() if value]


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
    "hinge": Rule(_against_hinge, _hinged, "a floor and a penalty were given"),
    "pools": Rule(_against_per_tensor, _long_diagonal, "there are too many elements to probe each"),
    "sweeps": Rule(_against_quasi_newton, lambda setup: not _long_diagonal(setup)),
    "layers": Rule(lambda setup: [], lambda setup: True, "it is the only method"),
    "recursion": Rule(lambda setup: [], lambda setup: True, "it is the only method"),
    "composite": Rule(lambda setup: [], lambda setup: True, "it is the only method"),
    # These run only if they are named. "sweeps" switches between them.
    "trust_region": Rule(against_sampling, lambda setup: False),
    "cmaes": Rule(against_sampling, lambda setup: False),
    "quasi_newton": Rule(_against_quasi_newton, lambda setup: False),
}
_SYNONYMS = {"pools": ("per_tensor",)}
