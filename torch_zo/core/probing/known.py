"""What the caller knows of the objective without a query: a penalty, and the closure's floor."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..perturb.dense import DenseSpace
from ..perturb.space import UpdateOverflow
from .prober import Move, Prober, stack
from .stencils import Stencil

Penalty = Callable[..., Tensor]
_WANTED = (
    "penalty must be a function that takes one tensor for each trainable parameter, and returns a "
    "differentiable one-element tensor computed from them, as in penalty=lambda x: x.square().sum()"
)


def check_penalty(penalty: Any, count: int) -> None:
    """Refuse what cannot be called with `count` tensors."""
    try:
        inspect.signature(penalty).bind(*range(count))
    except TypeError:
        raise ValueError(f"{_WANTED}. It will get {count}.") from None
    except ValueError:  # A built-in need not have a signature.
        pass


class InformedProber(Prober):
    """Measures max(closure, floor) + penalty.

    Where the origin is at the floor, so is all around it, and probes for differences cost nothing.
    """

    penalty: Penalty | None = None
    _centre_penalty: float | None = None
    _gradient: Tensor | None = None
    _answering = _steady = False
    _excess: float | None = None
    _latest = math.inf  # the excess at the first point of the latest call
    _seen: frozenset[float] = frozenset()  # the closure's values, until two differ

    def excess(self) -> float:
        """Return the closure's height above its floor at the origin; infinity with no floor."""
        if self.options.floor is None:
            return math.inf
        if self._excess is None:
            self.centre()  # From outside the bounds, `probe_inside` measures another point instead.
            self._excess = self._latest
        return self._excess

    def is_flat(self, previous: float | None) -> bool:
        if self.penalty is None:
            return super().is_flat(previous) and not self.floored()
        # A closure that is zero, as a satisfied hinge is, rightly leaves the step to the penalty.
        return len(self._seen) == 1 < len(self.losses) and any(self._seen) and not self.floored()

    def floored(self) -> bool:
        return not self.excess()

    def settled(self) -> bool:
        return self.penalty is None and self.floored()

    def known_gradient(self) -> Tensor | None:
        if self.penalty is not None and self._gradient is None:
            self._gradient = self.gradient_at(self._dense.origin)
        return self._gradient

    def penalty_at(self, point: Tensor) -> float:
        """Return the penalty alone."""
        return float(self._penalty_at(point))

    def gradient_at(self, point: Tensor) -> Tensor:
        """Return the penalty's gradient."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = point.clone().requires_grad_()
            value = self._penalty_at(leaf)
            tracked = value.requires_grad
            gradient = torch.autograd.grad(value, leaf, allow_unused=True)[0] if tracked else None
        if gradient is None:
            raise ValueError(f"{_WANTED}. This one does not depend on its arguments.")
        if not gradient.isfinite().all():
            raise UpdateOverflow
        return gradient

    def aside(self, point: Tensor) -> float:
        """Measure the closure alone, finite or not, at a point that says nothing of the origin."""
        inside = self._dense.confine(point) if self.options.probe_inside else point
        (loss,) = super()._collect([(inside, None)])
        self.failures += not math.isfinite(loss)
        return loss

    def differences(self, directions: Any, size: float, stencil: Stencil) -> list[float]:
        """Return the closure's own slopes, without the penalty's."""
        self._steady = True
        try:
            return super().differences(directions, size, stencil)
        finally:
            self._steady = False

    def around(
        self, moves: list[Move], centre: bool, spare: bool = False
    ) -> tuple[Any, list[float]]:
        self._answering = self.presuming and self.floored()
        try:
            return super().around(moves, centre, spare)
        finally:
            self._answering = False

    @property
    def _dense(self) -> DenseSpace:
        assert isinstance(self.space, DenseSpace)
        return self.space

    def _collect(self, moves: list[Move]) -> list[float]:
        floor = -math.inf if self.options.floor is None else self.sign * self.options.floor
        losses = [floor] * len(moves) if self._answering else super()._collect(moves)
        losses = [floor if -math.inf < loss < floor else loss for loss in losses]
        self._latest = losses[0] - floor
        if self.centre_loss is None and moves[0][0] is None:
            self._excess = self._latest
        if self.penalty is None:
            return losses
        self._seen = self._seen.union(losses) if len(self._seen) < 2 else self._seen
        return [loss + penalty for loss, penalty in zip(losses, self._penalties(moves))]

    def _penalties(self, moves: list[Move]) -> list[float]:
        if self._centre_penalty is None:
            if not self.space.step:  # It must pass that check even where no gradient is needed.
                self.known_gradient()
            self._centre_penalty = self.penalty_at(self._dense.origin)
        if self._steady or (len(moves) == 1 and moves[0][0] is None):
            return [self._centre_penalty] * len(moves)
        return [self.penalty_at(point) for point in stack(self._dense, moves)]

    def _penalty_at(self, point: Tensor) -> Tensor:
        space, penalty = self._dense, self.penalty
        assert penalty is not None
        parts = zip(space.split(space.unscaled(point)), space.params)
        # Copies, which the function may change, and wide enough to be differenced.
        wide = [
            x.to(p.device, torch.promote_types(p.dtype, torch.float32), copy=True) for x, p in parts
        ]
        value = penalty(*wide)
        if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
            got = (
                f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(f"{_WANTED}; got {got}.")
        return value
