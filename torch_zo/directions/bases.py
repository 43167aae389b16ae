"""Directions picked from an orthonormal basis (Chen, Lai, Li and Zhang: I, P and U)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import checks
from .base import Directions
from .noise import Source


class Coordinate(Directions):
    """One coordinate at a time: e_k / √p_k with probability p_k, uniform by default.

    Args:
        probabilities: A positive weight for each coordinate; they must sum to 1.
        replace: Whether one step may pick a coordinate twice.
        signed: Give each direction a random sign, which cancels the leading bias of a
            one-sided difference.
    """

    name = "coordinate"
    streams = False

    def __init__(
        self,
        probabilities: Tensor | Sequence[float] | None = None,
        *,
        replace: bool = True,
        signed: bool = True,
    ) -> None:
        self.replace, self.signed = checks.flag("replace", replace), checks.flag("signed", signed)
        self.probabilities = None
        if probabilities is not None:
            p = torch.as_tensor(probabilities, dtype=torch.float64, device="cpu").flatten().clone()
            if not (p > 0).all() or abs(float(p.sum()) - 1) > 1e-5:
                raise ValueError("probabilities must be positive and sum to 1; normalise them.")
            if not replace:
                raise ValueError("Unequal probabilities need replace=True.")
            self.probabilities = p

    def arguments(self) -> tuple[Any, ...]:
        listed = None if self.probabilities is None else self.probabilities.tolist()
        return listed, self.replace, self.signed

    def check(self, size: int, samples: int) -> None:
        if self.probabilities is not None and len(self.probabilities) != size:
            raise ValueError(
                f"Give one probability for each of the {size} trainable elements, not "
                f"{len(self.probabilities)}."
            )
        if not self.replace and samples > size:
            raise ValueError(
                f"Cannot pick {samples} of {size} directions without replacement; lower "
                "samples or pass replace=True."
            )

    def draw(self, source: Source) -> Tensor:
        like, draws = source.like, source.integers(2)
        lengths = like.new_full(draws.shape[:-1], source.size**0.5)
        if not self.replace:
            picked = source.integers(source.size + 2)[:, 0, 2:].argsort()[:, : source.count]
        elif self.probabilities is None:
            picked = draws[..., 0] % source.size
        else:
            p = self.probabilities.to(like)
            uniform = draws[..., 0].to(like.dtype) / 2.0**63
            picked = torch.searchsorted(p.cumsum(0), uniform).clamp(max=source.size - 1)
            lengths = p[picked].rsqrt()
        if self.signed:
            lengths = lengths * (1 - 2 * (draws[..., 1] & 1))
        drawn = like.new_zeros(*picked.shape, source.size)
        return drawn.scatter_(-1, picked.unsqueeze(-1), lengths.unsqueeze(-1))


class Basis(Coordinate):
    """√d times a column of the orthonormal `matrix`; otherwise like `Coordinate`."""

    name = "basis"

    def __init__(
        self,
        matrix: Tensor | Sequence[Sequence[float]],
        *,
        replace: bool = True,
        signed: bool = True,
    ) -> None:
        super().__init__(replace=replace, signed=signed)
        self.matrix = u = torch.as_tensor(matrix, dtype=torch.float64, device="cpu").clone()
        square = u.ndim == 2 and u.shape[0] == u.shape[1]
        if not square or not torch.allclose(u.T @ u, torch.eye(len(u)).to(u), atol=1e-4):
            raise ValueError("matrix must be square and orthonormal; torch.linalg.qr gives one.")

    def arguments(self) -> tuple[Any, ...]:
        return self.matrix.tolist(), self.replace, self.signed

    def check(self, size: int, samples: int) -> None:
        super().check(size, samples)
        if len(self.matrix) != size:
            raise ValueError(
                f"The basis must be {size} × {size}, the number of trainable elements."
            )

    def draw(self, source: Source) -> Tensor:
        # Indexing rather than a product: the result must not depend on how many steps are drawn.
        drawn = super().draw(source)
        columns = self.matrix.T.to(drawn)[drawn.abs().argmax(-1)]
        return columns * drawn.sum(-1, keepdim=True)
