"""The keywords of the first-order methods, checked and typed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import checks
from ...core.probing import stencils
from ...core.probing.stencils import Stencil
from ...core.state.options import Common, Options, keyword
from ...core.state.records import omitted
from ...directions import Coordinate, Directions

# Chosen: coordinates in each sample of the Hessian. Three give six entries for nine queries.
_USUAL_BLOCK = 3


class Inferential(Common, total=False):
    """The keywords of AKW and KWNewton; see docs/inference.md."""

    inference: str | None
    difference: str
    hessian_block: int
    hessian_samples: int | None
    eigenvalue_floor: float | None
    projections: Tensor | None


def _difference(usual: str) -> Any:
    return keyword(usual, lambda name, value: checks.choice(name, value or usual, stencils.SLOPES))


def _rows(name: str, rows: Any) -> tuple[tuple[float, ...], ...] | None:
    if rows is None:
        return None
    return tuple(map(tuple, torch.atleast_2d(torch.as_tensor(rows)).tolist()))


@dataclass(frozen=True)
class SlopeOptions(Options):
    """The options of the first-order methods."""

    difference: str = _difference("central")
    order: int | None = None  # Only ZOSGD takes it.

    def stencil(self) -> Stencil:
        """Return the stencil that `difference` and `order` name."""
        order = self.order
        return stencils.forward_slope(order) if order else stencils.SLOPES[self.difference]


@dataclass(frozen=True)
class SGDOptions(SlopeOptions):
    """The options of ZOSGD."""

    order: int | None = keyword(None, checks.optional_integer)

    def __post_init__(self) -> None:
        if self.order is not None and self.difference != "forward":
            raise ValueError("order applies to one-sided differences; pass difference='forward'.")


@dataclass(frozen=True)
class AdaMMOptions(SlopeOptions):
    """The options of ZOAdaMM."""

    usual_directions = "gaussian"


@dataclass(frozen=True)
class InferenceOptions(SlopeOptions):
    """The options of AKW, which KWNewton extends."""

    difference: str = _difference("forward")
    inference: str | None = keyword(None, checks.one_of(None, "plugin", "random_scaling"))
    hessian_block: int = keyword(_USUAL_BLOCK, partial(checks.integer, low=2))
    hessian_samples: int | None = omitted(check=checks.optional_integer)
    eigenvalue_floor: float | None = keyword(None, checks.optional_positive)
    projections: tuple[tuple[float, ...], ...] | None = keyword(None, _rows)

    def __post_init__(self) -> None:
        if self.hessian_samples and self.hessian_block != _USUAL_BLOCK:
            raise ValueError(
                "hessian_samples and hessian_block are two ways to measure the Hessian; pass one."
            )

    def distribution(self, size: int) -> Directions:
        if self.directions is None:
            return Coordinate(replace=(self.samples or 1) > size)
        return super().distribution(size)

    @property
    def rescalable(self) -> bool:
        return not (self.inference or self.eigenvalue_floor)

    def defining(self, size: int) -> dict[str, Any]:
        return {"inference": self.inference}


@dataclass(frozen=True)
class KWNewtonOptions(InferenceOptions):
    """The options of KWNewton."""

    eigenvalue_ceiling: float | None = keyword(None, checks.optional_positive)

    def __post_init__(self) -> None:
        super().__post_init__()
        floor, ceiling = self.eigenvalue_floor, self.eigenvalue_ceiling
        if ceiling is not None and (floor is None or floor > ceiling):
            raise ValueError("eigenvalue_ceiling needs an eigenvalue_floor that is no larger.")
