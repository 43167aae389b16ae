"""Measures the loss at a step's probe points."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ... import ambient
from ..perturb.dense import DenseSpace
from ..perturb.space import Space
from ..state.options import Options
from .closures import CALLS_BACKWARD, Batched, Closure, as_losses
from .randomness import Bookmark
from .ranks import Ranks, resharding
from .stencils import Stencil

# (direction, size) is origin + size · direction, (None, 0) the origin, (point, None) a point.
Move = tuple[Any, Any]
CENTRE: Move = (None, 0.0)
# Chosen: rounds of new tries, where none succeeds, for a probe that a step can spare and for one
# that it cannot. A flaky closure passes soon, and an undefined point never.
_RETRIES, VITAL_RETRIES = 1, 4


class NonFiniteLoss(ArithmeticError):
    """A probe returned NaN or infinity. Its argument, if any, stands for the step's loss."""


class Prober:
    """The closure during one step. Losses come back as floats, negated when maximizing.

    A `tolerant` one tries again where a loss is not finite, and makes do without it where it can.
    """

    def __init__(
        self,
        closure: Closure,
        space: Space,
        options: Options,
        maximize: bool,
        ranks: Ranks | None,
    ) -> None:
        if isinstance(closure, Batched) and not isinstance(space, DenseSpace):
            raise ValueError(
                f"Batched evaluation stacks copies of the parameters, and these {space.size:,} "
                "elements are streamed without a copy. Pass a plain closure."
            )
        self.closure, self.space, self.options, self.ranks = closure, space, options, ranks
        self.sign = -1.0 if maximize else 1.0
        self.queries, self.measuring, self.tolerant = 0, False, False
        self.failures = 0  # queries without a finite loss, if tolerant
        self.undefined = False  # True if a probe had none even when tried again
        self.presuming = True  # True if probes around an origin at its floor need no query
        self.losses: list[float] = []
        self.centre_loss: float | None = None
        self.dtype = torch.float64
        self.autocasts: list[str] = []  # kinds of device on which only the closure is autocast
        self._bookmark: Bookmark | None = None

    @property
    def loss(self) -> float:
        """The loss at the origin if it was measured, else the mean of the probes."""
        if self.centre_loss is not None:
            return self.centre_loss
        return sum(self.losses) / len(self.losses)

    @property
    def level(self) -> float:
        """The loss, on a scale that does not depend on how much of the batch is padding."""
        return self.loss

    @property
    def resolution(self) -> float:
        """The relative rounding error to expect in a loss."""
        return max(torch.finfo(self.dtype).eps, min(self.space.resolution, 2.0**-23))

    def centre(self) -> float:
        """Return the loss at the origin, measured at most once."""
        return self.at([CENTRE])[0] if self.centre_loss is None else self.centre_loss

    def is_flat(self, previous: float | None) -> bool:
        """True if all of this step's losses are equal.

        A single loss is compared with the `previous` step's.
        """
        losses = self.losses
        return min(losses) == max(losses) and (len(losses) > 1 or self.sign * losses[0] == previous)

    def floored(self) -> bool:
        """True if the closure at the origin is at a floor that the caller gave."""
        return False

    def settled(self) -> bool:
        """True if the closure is at its floor and has no penalty, so that nothing can fall."""
        return False

    def known_gradient(self) -> Tensor | None:
        """Return the gradient at the origin of a penalty that the caller gave."""
        return None

    def point(self, point: Tensor) -> float:
        """Return the loss at a point of a dense space. If tolerant, a failure gives infinity."""
        return self.attempt([(point, None)])[0]

    def lines(
        self, directions: Any, size: float, offsets: Sequence[float]
    ) -> list[dict[float, float]]:
        """Measure the loss at origin + offset · size · v.

        Returns a dict by offset for each direction v.
        """
        away = [offset for offset in offsets if offset]
        rows = _rows(directions)
        moves = [(row, offset * size) for row in rows for offset in away]
        centre, losses = self.around(moves, len(away) < len(offsets), spare=True)
        remaining = iter(self._extrapolated(moves, losses, len(away)) if self.undefined else losses)
        lines = [dict(zip(away, remaining)) for _ in rows]
        if centre is not None:
            for line in lines:
                line[0] = centre
        return lines

    def differences(self, directions: Any, size: float, stencil: Stencil) -> list[float]:
        """Return the slope along each direction: `lines` and `stencils.apply` in one, for speed."""
        moves, slopes = [], []
        rows = _rows(directions)
        for row in rows:
            for offset in stencil:
                if offset:
                    moves.append((row, offset * size))
        centre, losses = self.around(moves, 0 in stencil, spare=True)
        if self.undefined:
            losses = self._extrapolated(moves, losses, len(moves) // len(rows))
        remaining = iter(losses)
        for _ in rows:
            total = 0.0
            for offset, weight in stencil.items():
                total += weight * (next(remaining) if offset else centre)
            slopes.append(total / size)
        return slopes

    def around(
        self, moves: list[Move], centre: bool, spare: bool = False
    ) -> tuple[Any, list[float]]:
        """Return the loss at the origin, if asked for, and at moves that will be differenced."""
        measure = self.attempt if spare else self.at
        if centre and (self.options.probe_inside or self.centre_loss is None):
            first, *losses = measure([CENTRE, *moves])
            return first if first < math.inf else self.centre(), losses
        return self.centre_loss if centre else None, measure(moves)

    def at(self, moves: list[Move]) -> list[float]:
        """Measure the loss after each move. Raises NonFiniteLoss if one is not finite."""
        losses = self.attempt(moves, VITAL_RETRIES)
        if self.undefined and math.inf in losses:
            raise NonFiniteLoss(math.nan)
        return losses

    def attempt(self, moves: list[Move], retries: int = _RETRIES) -> list[float]:
        """Like `at`, but a tolerant prober gives infinity where there is no finite loss."""
        space = self.space
        if self.options.probe_inside and isinstance(space, DenseSpace) and space.constrained:
            points = space.inside(stack(space, moves))
            moves = [CENTRE if torch.equal(p, space.origin) else (p, None) for p in points]
        losses = self._collect(moves)
        if math.isfinite(total := sum(losses)):
            self.losses += losses
        elif self.tolerant:
            losses = self._retried(moves, losses, retries)
        else:
            raise NonFiniteLoss(total)
        if self.centre_loss is None and moves[0] is CENTRE and losses[0] < math.inf:
            self.centre_loss = losses[0]
        return losses

    def _retried(self, moves: list[Move], losses: list[float], retries: int) -> list[float]:
        failed = [i for i, loss in enumerate(losses) if not math.isfinite(loss)]
        self.failures += len(failed)
        while failed and retries:
            for i, loss in zip(failed, self._collect([moves[i] for i in failed])):
                losses[i] = loss
            left = [i for i in failed if not math.isfinite(losses[i])]
            self.failures += len(left)
            failed, retries = left, retries - (left == failed)
        self.undefined |= bool(failed)
        self.losses += filter(math.isfinite, losses)
        return [loss if math.isfinite(loss) else math.inf for loss in losses]

    def _extrapolated(self, moves: list[Move], losses: list[float], length: int) -> list[float]:
        """Complete each line of `length` moves from a parabola on its other side.

        A line that has no loss on either side is made flat, so that it moves nothing.
        """
        completed, lost = [], 0
        for at in range(0, len(moves), length):
            line, row = losses[at : at + length], moves[at][0]
            sizes = [size for _, size in moves[at : at + length]]
            if gaps := [size for size, loss in zip(sizes, line) if loss == math.inf]:
                centre, back, near, far = self.centre(), -gaps[0], math.inf, math.inf
                if min(gaps) * max(gaps) > 0:
                    near, far = self.attempt([(row, back), (row, 2 * back)])
                if near + far == math.inf:
                    line, lost = [centre] * length, lost + length
                else:
                    slope, second = (
                        2 * (near - centre) - (far - centre) / 2,
                        far - 2 * near + centre,
                    )
                    line = [centre + (slope + second / 2 * t / back) * t / back for t in sizes]
            completed += line
        if lost == len(moves):
            raise NonFiniteLoss(math.nan)
        return completed

    def _collect(self, moves: list[Move]) -> list[float]:
        self.measuring = True
        if self.ranks is None:
            losses = self._measure(moves)
        elif self.options.parallel == "data":
            chunk = self.closure.chunk_size if isinstance(self.closure, Batched) else 1
            losses = self.ranks.average(self._measure, moves, chunk)
        else:
            before = self.queries
            losses = self.ranks.divide(self._measure, moves, self._fingerprint)
            self.queries = before + len(moves)
        self.measuring = False
        return [-loss for loss in losses] if self.sign < 0 else losses

    def _fingerprint(self) -> int:
        return self._bookmark.fingerprint() if self._bookmark else 0

    def _measure(self, moves: Sequence[Move]) -> list[float]:
        space: Any = self.space
        closure, losses = self.closure, []
        if isinstance(closure, Batched):
            for at in range(0, len(moves), closure.chunk_size):
                points = stack(space, moves[at : at + closure.chunk_size])
                returned = self._call(closure.fn, self._stacks(points), len(points))
                losses += as_losses(returned, len(points)).flatten().tolist()
            return losses
        for direction, size in moves:
            space.place(direction) if size is None else space.visit(direction, size)
            result = self._call(closure, (), 1)
            if type(result) is not float:
                if type(result) is not Tensor or result.numel() != 1 or result.is_complex():
                    result = as_losses(result, 1)
                result = float(result.item())
            losses.append(result)
        return losses

    def _stacks(self, points: Tensor) -> list[Tensor]:
        """Split rows of a dense space into one stack for each parameter."""
        space: Any = self.space
        parts = zip(space.split(space.unscaled(points)), space.params)
        return [part.to(p.device, p.dtype) for part, p in parts]

    def _call(self, fn: Any, arguments: Sequence[Tensor], count: int) -> Any:
        if not self.queries:
            return self._first_call(fn, arguments, count)
        self.queries += count
        if self._bookmark is not None:
            self._bookmark.rewind()
        return self._invoke(fn, arguments)

    def _invoke(self, fn: Any, arguments: Sequence[Tensor]) -> Any:
        if not (self.autocasts or self.space.sharded):
            return fn(*arguments)
        try:
            ambient.set_autocast(self.autocasts, True)
            with resharding() if self.space.sharded else nullcontext():
                return fn(*arguments)
        finally:
            ambient.set_autocast(self.autocasts, False)

    def _first_call(self, fn: Any, arguments: Sequence[Tensor], count: int) -> Any:
        """Make the step's first call, keep its random state, and watch for a backward pass."""
        self.queries, params = count, self.space.params
        if self.options.common_random:
            self._bookmark = Bookmark(self.space.accelerators)
            self._bookmark.rewind_devices()
        grads = [p.grad for p in params]
        try:
            result = self._invoke(fn, arguments)
        except RuntimeError as error:
            if "does not require grad and does not have a grad_fn" in str(error):
                raise RuntimeError(CALLS_BACKWARD) from error
            raise
        if self._bookmark is not None:
            self._bookmark.add_latecomers()
        for p, grad in zip(params, grads):
            if p.grad is not grad and p.grad is not None:
                for each, old in zip(params, grads):
                    each.grad = old
                raise RuntimeError(CALLS_BACKWARD)
        if isinstance(result, Tensor) and result.is_floating_point():
            self.dtype = result.dtype
        return result


def _rows(directions: Any) -> Sequence[Any]:
    if type(directions) is not Tensor:
        return directions
    # Indexing a single row is quicker than unbinding it.
    return (directions[0],) if directions.shape[0] == 1 else directions.unbind()


def stack(space: DenseSpace, moves: Sequence[Move]) -> Tensor:
    """Return the points that these moves reach, as rows."""
    origin = space.origin
    points = [
        origin if v is None else v if size is None else torch.add(origin, v, alpha=size)
        for v, size in moves
    ]
    return torch.stack(points)
