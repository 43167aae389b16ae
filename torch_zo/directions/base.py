"""What every distribution of directions provides."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .noise import Source


class Directions:
    """A distribution with mean 0 and covariance `variance` · C, where C = I if it is `white`.

    Use its subclasses; their constructors are the public interface.
    """

    name: ClassVar[str]
    # Entries are independent, so any slice of a direction can be made alone.
    streams: ClassVar[bool] = True
    white: ClassVar[bool] = True
    variance = 1.0

    def arguments(self) -> tuple[Any, ...]:
        """Return the constructor's arguments as plain values, for checkpoints."""
        return ()

    def table(self) -> Tensor | None:
        """Return the quantiles of one entry, or None for ±1."""
        return None

    def draw(self, source: Source) -> Tensor:
        """Draw directions of shape (steps, samples, size)."""
        return source.entries(self.table())

    def check(self, size: int, samples: int) -> None:
        """Raise if `samples` directions of this size cannot be drawn."""

    def check_shapes(self, shapes: Sequence[torch.Size]) -> None:
        """Raise if these directions make no sense for parameters of these shapes."""

    def correlated(self, flat: Tensor, shapes: Sequence[torch.Size]) -> Tensor:
        """Multiply a vector over parameters of these shapes by the covariance C."""
        return flat

    def smoothed(self, flat: Tensor, shapes: Sequence[torch.Size]) -> Tensor:
        """Return the mean of each entry and of those that move with it."""
        return flat

    def require_white(self, what: str) -> None:
        """Raise unless C = I."""
        if not self.white:
            raise ValueError(
                f"{what} needs uncorrelated directions. {self.name!r} ones suit ZOSGD, ZOAdaMM, "
                "AKW with random scaling, and HARP without hessian or recursion keywords."
            )

    def hessian_weights(self, size: int) -> tuple[float, float, float]:
        """Return (a, b, c) such that M(v) = a·vvᵀ + b·diag(v²) + c·I has E[vᵀHv · M(v)] = H."""
        raise ValueError(
            f"One {self.name!r} direction cannot see the whole Hessian. Use "
            "directions='gaussian' or 'sphere', or SPSA2, which probes along two directions."
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.arguments()))})"
