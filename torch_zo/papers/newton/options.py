"""The keywords of the second-order methods, checked and typed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import checks
from ...core import curvature
from ...core.probing import stencils
from ...core.probing.stencils import Stencil
from ...core.state.options import Common, Options, keyword
from ...core.state.records import omitted
from ...directions import Directions, Gaussian
from .positive import MAPS

Order = int | tuple[int, int]
# The slope's stencil and the curvature's; None for the latter means two directions.
Stencils = tuple[Stencil, Stencil | None]
# Chosen: room for the few steep directions that most problems have, at O(16d) a probe.
_USUAL_RANK = 16
# Chosen: beyond this many elements no run is long enough to measure them one by one.
_SHORT_DIAGONAL = 1 << 14


class Newtonian(Common, total=False):
    """The keywords of the second-order methods; see docs/reference.md."""

    hessian: str
    rank: int | None
    recursion: str
    positive: str | None
    damping: float | None
    hessian_weight: tuple[float, float, float] | None
    refresh: int | None
    warm_start: int
    warm_gains: Mapping[str, float] | None
    initial_hessian: Tensor | float | None
    damping_decay: float


class WarmGains(NamedTuple):
    """The gain sequences of a warm start."""

    lr: float
    eps: float
    lr_decay: float = 0.0
    lr_offset: float = 0.0
    eps_decay: float = 0.0


def _warm_gains(name: str, gains: Any) -> tuple[float, ...] | None:
    if gains is None:
        return None
    if not isinstance(gains, Mapping) or not {"lr", "eps"} <= gains.keys() <= {*WarmGains._fields}:
        raise ValueError(
            f"{name} must be a dict with lr and eps, and optionally lr_decay, lr_offset and "
            f"eps_decay; got {gains!r}."
        )
    given = {k: checks.number(f"{name}[{k!r}]", v, above=k == "eps") for k, v in gains.items()}
    return tuple(WarmGains(**given))


def _entries(name: str, given: Any) -> Any:
    """Check an initial Hessian, and return it as a number, a list or a list of lists."""
    if given is None:
        return None
    try:
        values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        values = None
    if values is None or values.ndim > 2 or not (values.isfinite().all() and values.any()):
        raise ValueError(f"{name} must be a number, a diagonal or a matrix, finite and not zero.")
    return values.tolist()


def _alphas(name: str, alpha: Any) -> float | tuple[float, ...] | None:
    alpha = alpha.tolist() if hasattr(alpha, "tolist") else alpha
    if isinstance(alpha, Sequence) and alpha and not isinstance(alpha, str):
        return tuple(checks.positive(name, each) for each in alpha)
    return checks.optional_positive(name, alpha)


def _weight_sequence(name: str, weight: Any) -> tuple[float, ...] | None:
    if weight is None:
        return None
    match weight:
        case [_, _, _]:
            first, offset, decay = (checks.number(name, part) for part in weight)
        case _:
            raise ValueError(f"{name} must be (w, offset, decay), for w/(k+1+offset)^decay.")
    if first > (1 + offset) ** decay:
        raise ValueError(f"{name} must not exceed 1; lower w or raise the offset.")
    return first, offset, decay


def _orders(name: str, order: Order) -> tuple[int, int]:
    pair = order if isinstance(order, tuple | list) and len(order) == 2 else (order, order)
    return checks.integer(name, pair[0]), checks.integer(name, pair[1])


@dataclass(frozen=True)
class NewtonOptions(Options):
    """The options of the second-order methods. Each supplies `stencils`."""

    usual_directions = "gaussian"

    hessian: str = keyword("auto", checks.one_of("auto", *curvature.STRUCTURES))
    rank: int = keyword(_USUAL_RANK, lambda *given: checks.optional_integer(*given) or _USUAL_RANK)
    recursion: str = keyword("adaptive", checks.one_of("adaptive", "paper"))
    positive: str | None = keyword(None, checks.one_of(None, *MAPS))
    damping: float | None = keyword(None, checks.optional_positive)
    hessian_weight: tuple[float, float, float] | None = keyword(None, _weight_sequence)
    refresh: int | None = keyword(None, checks.optional_integer)
    warm_start: int = keyword(0, partial(checks.integer, low=0))
    warm_gains: tuple[float, ...] | None = omitted(check=_warm_gains)
    initial_hessian: Any = omitted(check=_entries)
    damping_decay: float = omitted(0.0, check=checks.number)

    def __post_init__(self) -> None:
        if self.warm_gains and not self.warm_start:
            raise ValueError("warm_gains needs warm_start, the number of steps that use them.")

    def stencils(self, directions: Directions) -> Stencils:
        """Return the stencils with which the method measures along these directions."""
        raise NotImplementedError

    @property
    def second_ratio(self) -> float:
        """The second direction's size over the first's, in a method that takes two."""
        return 1.0

    @property
    def rescalable(self) -> bool:
        given = self.damping or self.initial_hessian or self.warm_gains
        return self.recursion == "adaptive" and not given

    def structure(self, size: int) -> str:
        """Return `hessian`, with "auto" resolved."""
        if self.hessian == "auto" and self.engine == "per_tensor":
            return "diagonal"
        if self.hessian == "auto" and self.engine in ("trust_region", "cmaes"):
            return "full"
        return curvature.choose(self.hessian, size)

    def distribution(self, size: int) -> Directions:
        directions = super().distribution(size)
        if self.stencils(directions)[1] is not None:
            directions.hessian_weights(size)  # Refuses those that cannot see the whole Hessian.
        return directions

    def defining(self, size: int) -> dict[str, Any]:
        structure = self.structure(size)
        return {"hessian": structure, "rank": self.rank if structure == "lowrank" else None}


@dataclass(frozen=True)
class SPSA2Options(NewtonOptions):
    """The options of SPSA2."""

    usual_directions = "rademacher"

    eps_ratio: float = keyword(1.0, checks.positive)

    def stencils(self, directions: Directions) -> Stencils:
        return stencils.SLOPES["central"], None

    @property
    def second_ratio(self) -> float:
        return self.eps_ratio


@dataclass(frozen=True)
class FormOptions(NewtonOptions):
    """The options of SteinNewton, which HARP extends."""

    difference: str | None = keyword(None, checks.one_of(None, *stencils.SLOPES))
    hessian_form: str | None = keyword(None, checks.one_of(None, *stencils.CURVATURES))

    def stencils(self, directions: Directions) -> Stencils:
        slope = stencils.SLOPES[self.difference or "central"]
        return slope, stencils.CURVATURES[self.hessian_form or "central"]

    def short_diagonal(self, size: int) -> bool:
        """True if the estimate is a diagonal whose entries a run can measure one by one.

        Gathering so few elements from shards also costs less than one forward pass.
        """
        return self.structure(size) == "diagonal" and size <= _SHORT_DIAGONAL

    def about_the_recursion(self) -> list[str]:
        """Return the keywords given that only the paper's kind of step can honour."""
        given = {
            "recursion": self.recursion == "paper",
            "difference": self.difference,
            "hessian_form": self.hessian_form,
            "positive": self.positive,
            "damping": self.damping,
            "hessian_weight": self.hessian_weight,
            "refresh": self.refresh,
            "warm_start": self.warm_start,
            "initial_hessian": self.initial_hessian,
            "damping_decay": self.damping_decay,
        }
        return [name for name, value in given.items() if value]


@dataclass(frozen=True)
class HARPOptions(FormOptions):
    """The options of HARP."""

    hessian_form: str | None = keyword(None, checks.one_of(None, *stencils.CURVATURES, "mixed"))
    update: str | None = keyword(None, checks.one_of(None, "gradient", "preconditioned"))
    eps_ratio: float = keyword(1.0, checks.positive)

    def stencils(self, directions: Directions) -> Stencils:
        if isinstance(directions, Gaussian) and self.hessian_form != "mixed":
            return super().stencils(directions)
        if self.hessian_form not in (None, "mixed"):
            raise ValueError(
                f"hessian_form={self.hessian_form!r} needs 'gaussian' or 'sphere' directions. With "
                f"{directions.name!r} ones, use hessian_form='mixed'."
            )
        return stencils.SLOPES[self.difference or "central"], None

    @property
    def second_ratio(self) -> float:
        return self.eps_ratio

    def about_the_recursion(self) -> list[str]:
        return super().about_the_recursion() + (["update"] if self.update else [])


@dataclass(frozen=True)
class OrderOptions(NewtonOptions):
    """The options of GeneralizedNewton, which CubicNewton extends."""

    order: tuple[int, int] = keyword((2, 2), _orders)

    def stencils(self, directions: Directions) -> Stencils:
        """Return the slope (equation 12) and curvature (equations 14 and 20) on shared points."""
        first, second = map(stencils.forward_slope, self.order)
        return first, stencils.compose(first, second)


@dataclass(frozen=True)
class CubicOptions(OrderOptions):
    """The options of CubicNewton."""

    alpha: float | tuple[float, ...] | None = keyword(None, _alphas)
    hessian_samples: int | None = keyword(None, checks.optional_integer)
    keep_random_iterate: bool = keyword(False, checks.flag)

    @property
    def rescalable(self) -> bool:
        return self.alpha is None
