"""The trainable parameters seen as one vector."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...directions import Directions, noise
from . import shards

Bounds = tuple[Any, Any] | None
# Up to this many elements, flat state is float64 and a copy of the weights is always kept.
SMALL = 1 << 16


class Descent(NamedTuple):
    """The update x ← x − rate · (Σ weights[j] · directions[j] / width + decay · x).

    `rates`, `widths`, `decays` and `momenta` have one entry per parameter group. Where a
    group's momentum is not zero, the bracket first passes through `buffers`, as in SGD.
    """

    directions: Any
    weights: Sequence[float]
    rates: Sequence[float]
    widths: Sequence[float]
    decays: Sequence[float]
    momenta: Sequence[float]
    buffers: Sequence[Tensor | None]


class UpdateOverflow(ArithmeticError):
    """An update would make a parameter infinite or NaN."""


def working_dtype(params: list[Tensor]) -> torch.dtype:
    """Return the dtype of the state: float64 for few elements, if their devices have it."""
    small = sum(p.numel() for p in params) <= SMALL
    roomy = small and all(p.device.type != "mps" for p in params)
    return torch.float64 if roomy else _result_dtype(params)


def _result_dtype(params: list[Tensor]) -> torch.dtype:
    return torch.float64 if any(p.dtype == torch.float64 for p in params) else torch.float32


class Space(ABC):
    """Moves the parameters to probe points and back, and applies the update.

    A step calls `begin`, then `visit` for each probe, plans at most one update, and ends
    with `stage` and `commit`, or with `restore`. Those last two allocate no tensor.
    """

    def __init__(self, params: list[Tensor], owners: list[int]) -> None:
        self.params, self.owners = params, owners
        self.sizes = [p.numel() for p in params]
        self.size = sum(self.sizes)
        self.starts = [shards.first_element(p) for p in params]
        self.sharded = any(map(shards.is_sharded, params))
        self.device = max(params, key=Tensor.numel).device
        self.accelerators = list({p.device for p in params if p.device.type != "cpu"})
        self.dtype, self.result_dtype = working_dtype(params), _result_dtype(params)
        self.resolution = max(torch.finfo(p.dtype).eps for p in params)
        self.largest = min(torch.finfo(p.dtype).max for p in params)
        self.seed = self.step = 0
        self.bounds: list[Bounds] = []

    def begin(self, seed: int, step: int, bounds: list[Bounds]) -> None:
        """Take the current parameters as the origin of a step."""
        self.seed, self.step, self.bounds = seed, step, bounds

    def key(self, sample: int) -> int:
        """Return the noise key of one sample of this step."""
        return noise.sample_key(self.seed, self.step, sample)

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros of this shape, in the working precision and on the parameters' device."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def limits(self, index: int, device: str | None = None) -> list[Tensor | None]:
        """Return one parameter's bounds, rounded inward to its dtype."""
        p, limits = self.params[index], []
        for limit, inward in zip(self.bounds[self.owners[index]] or (None, None), (1, -1)):
            if limit is not None:
                exact = torch.as_tensor(limit, dtype=torch.float64, device="cpu")
                near = exact.to(p.dtype)
                further = near.nextafter(near.new_tensor(inward * torch.inf))
                limit = torch.where(inward * (near - exact) < 0, further, near)
                limit = limit.to(device or p.device)
            limits.append(limit)
        return limits

    @abstractmethod
    def draw(self, directions: Directions, count: int, first: int = 0) -> Any:
        """Return `count` of this step's directions, from number `first` on, as a sequence."""

    @abstractmethod
    def widen(self, directions: Any, widths: Sequence[float]) -> Any:
        """Return the directions with each group's part multiplied by its width."""

    @abstractmethod
    def squares(self) -> list[float]:
        """Return the sum of squares of each parameter; of this rank's piece if it is streamed."""

    @abstractmethod
    def visit(self, direction: Any, size: float) -> None:
        """Set the parameters to origin + size · direction; None is the origin."""

    @abstractmethod
    def descend(self, descent: Descent) -> None:
        """Plan an update along this step's directions."""

    def stage(self) -> None:  # noqa: B027
        """Allocate whatever `commit` still needs."""

    @abstractmethod
    def commit(self) -> None:
        """Apply the planned update, or return to the origin. Safe to repeat if interrupted."""

    @abstractmethod
    def restore(self) -> None:
        """Return to the origin and drop any plan. Safe to repeat."""
