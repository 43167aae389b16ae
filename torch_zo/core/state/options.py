"""The keywords that all optimizers share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar, Self, TypedDict

from torch import Tensor

from ... import checks
from ...directions import Directions, registry
from ..perturb.dense import Projection
from .records import omitted


class Common(TypedDict, total=False):
    """The keywords of every optimizer, as a caller gives them; see docs/reference.md."""

    samples: int | None
    directions: Directions | str | None
    seed: int | None
    bounds: tuple[Any, Any] | None
    project: Projection | None
    penalty: Callable[..., Tensor] | None
    floor: float | None
    probe_inside: bool
    restore: str
    common_random: bool
    maximize: bool
    lr_decay: float
    lr_offset: float
    eps_decay: float
    blocking: float | None
    averaging: bool
    burn_in: int | None
    process_group: Any
    parallel: str
    engine: str


def keyword(default: Any, check: Callable[[str, Any], Any]) -> Any:
    """Declare a field that a caller can give.

    `check(name, value)` returns the value to keep, or raises.
    """
    return field(default=default, metadata={"check": check})


def _described(name: str, directions: Directions | str | None) -> tuple[Any, ...] | None:
    return registry.describe(directions)


@dataclass(frozen=True)
class Options:
    """The options that belong to no group, and that a checkpoint can hold.

    Methods add their own.
    """

    usual_directions: ClassVar[str] = "rademacher"

    samples: int | None = keyword(None, checks.optional_integer)
    directions: tuple[Any, ...] | None = keyword(None, _described)
    probe_inside: bool = keyword(False, checks.flag)
    restore: str = keyword("exact", checks.one_of("exact", "replay"))
    common_random: bool = keyword(True, checks.flag)
    lr_decay: float = keyword(0.0, checks.number)
    lr_offset: float = keyword(0.0, checks.number)
    eps_decay: float = keyword(0.0, checks.number)
    blocking: float | None = keyword(None, checks.optional_number)
    averaging: bool = keyword(False, checks.flag)
    burn_in: int | None = keyword(None, partial(checks.optional_integer, low=0))
    parallel: str = keyword("data", checks.one_of("data", "directions"))
    floor: float | None = omitted(check=checks.optional_finite)
    # Only whether there is one, as a checkpoint cannot hold a function.
    penalty: bool = omitted(False, check=lambda name, value: value is not None)
    # Which names are valid depends on the method, so the selection of an engine checks it.
    engine: str = omitted("auto", check=lambda name, value: value)

    @classmethod
    def parse(cls, method: str, given: Mapping[str, Any]) -> Self:
        """Return the checked options among a constructor's keywords."""
        known = {f.name: f.metadata["check"] for f in fields(cls) if "check" in f.metadata}
        unknown = sorted(given.keys() - known.keys() - Common.__annotations__.keys())
        if unknown:
            raise TypeError(
                f"{method} takes no keyword {unknown[0]!r}; see help(torch_zo.{method})."
            )
        return cls(**{key: check(key, given[key]) for key, check in known.items() if key in given})

    def distribution(self, size: int) -> Directions:
        """Return the directions to draw for `size` elements, if the method can use them."""
        directions = registry.build(self.directions or (self.usual_directions,))
        directions.check(size, self.samples or 1)
        return directions

    @property
    def rescalable(self) -> bool:
        """True if no option is tied to the parameters' own units."""
        return True

    def defining(self, size: int) -> dict[str, Any]:
        """Return the options that a checkpoint must agree on.

        An optimizer takes the others from it.
        """
        return {}
