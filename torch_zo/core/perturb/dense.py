"""Parameters copied into one flat vector, with directions as rows of a matrix."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...directions import Directions, Gaussian, noise
from . import shards
from .backends.rounding import HALF_DTYPES, round_randomly
from .space import SMALL, Bounds, Descent, Space, UpdateOverflow

Projection = Callable[[Tensor], Tensor | None]


class DenseSpace(Space):
    """The parameters as one flat vector, for small problems and for methods with as large a state.

    After `rescale`, its vectors count each element in that element's unit.
    """

    def __init__(self, params: list[Tensor], owners: list[int], project: Projection | None) -> None:
        super().__init__(params, owners)
        self.project, self.shapes = project, [p.shape for p in params]
        self.constrained = project is not None  # Whether that or any bound applies in this step.
        with torch.inference_mode(False):
            self.origin, self._point = self.zeros(self.size), self.zeros(self.size)
            self._origin_parts = self.split(self.origin)
            self._point_parts = self.split(self._point)
            # As matrices of one row, which spares indexing a single direction.
            self._origin_row, self._point_row = self.origin[None], self._point[None]
        self._halves = [i for i, p in enumerate(params) if p.dtype in HALF_DTYPES]
        self._drawn: dict[tuple[Any, ...], tuple[range, Sequence[Tensor]]] = {}
        self._box: tuple[Tensor, Tensor] | None = None
        self._buffers: list[tuple[Tensor, Tensor]] = []
        self._displaced = self._planned = False
        self.units: Tensor | None = None
        # A copy between devices may allocate, so those that must not fail are made beforehand.
        self._foreign = any(p.device != self.device for p in params)
        self._home, self._final = self._origin_parts, self._point_parts

    def split(self, flat: Tensor) -> list[Tensor]:
        """Return views of the last axis of `flat`, shaped like the parameters."""
        parts = flat.split(self.sizes, dim=-1)
        return [part.reshape(flat.shape[:-1] + p.shape) for part, p in zip(parts, self.params)]

    def spread(self, per_group: Sequence[float]) -> Tensor | float:
        """Expand one value for each group to one for each element, or to a number if they agree."""
        if min(per_group) == max(per_group):
            return per_group[0]
        flat = self.zeros(self.size)
        for part, owner in zip(flat.split(self.sizes), self.owners):
            part.fill_(per_group[owner])
        return flat

    def begin(self, seed: int, step: int, bounds: list[Bounds]) -> None:
        if self._displaced:
            self.restore()
        super().begin(seed, step, bounds)
        self._box, self.constrained = None, self.project is not None or any(bounds)
        self.units = None
        for part, p in zip(self._origin_parts, self.params):
            part.copy_(shards.whole(p) if self.sharded else p)
        self._home = self._beside(self._origin_parts) if self._foreign else self._origin_parts

    def rescale(self, units: Tensor) -> None:
        """Use these units for the rest of the step. They are powers of two, so no bit is lost."""
        if not self._foreign:
            self._home = self.split(self.origin.clone())
        self.origin.div_(units)
        self.units, self._box = units, None

    def unscaled(self, points: Tensor) -> Tensor:
        """Convert points of this space to values of the parameters."""
        return points if self.units is None else points * self.units

    def rounded(self, points: Tensor) -> Tensor:
        """Round the rows as the parameters' dtypes would."""
        if self.resolution == torch.finfo(self.dtype).eps:
            return points
        parts = zip(self.unscaled(points).split(self.sizes, 1), self.params)
        return self._scaled(torch.cat([part.to(p.dtype).to(points) for part, p in parts], 1))

    def normal(self, draw: int, count: int, size: int) -> Tensor:
        """Draw Gaussian rows, for an engine that draws a varying number of times in a step."""
        key = noise.fold(self.key(noise.ROTATION), draw)
        values = noise.values(key, 0, count * size, Gaussian().table(), self.device)
        return values.to(self.dtype).view(count, size)

    def draw(self, directions: Directions, count: int, first: int = 0) -> Tensor:
        # Noise costs more to start than to continue, so small problems draw steps ahead.
        name = (directions, count, first, self.seed)
        steps, drawn = self._drawn.get(name, (range(0), ()))
        if self.step not in steps:
            ahead = max(1, min(256, SMALL // (self.size * count), 2 ** self.step.bit_length() // 2))
            # A resumed run must draw the same steps together, since a GPU rounds by a batch's size.
            start = self.step - self.step % ahead
            steps = range(start, start + ahead)
            samples = range(first, first + count)
            source = noise.Source(self.seed, steps, samples, self.sizes, self.origin, self.shapes)
            drawn = _aligned(directions.draw(source)).unbind()
            if ahead > 1:
                self._drawn[name] = steps, drawn
        return drawn[self.step - steps.start]

    def widen(self, directions: Tensor, widths: Sequence[float]) -> Tensor:
        return directions if min(widths) == 1 == max(widths) else directions * self.spread(widths)

    def squares(self) -> list[float]:
        return [float(part.square().sum()) for part in self._origin_parts]

    def box(self) -> tuple[Tensor, Tensor]:
        """Return the bounds of every element."""
        if self._box is None:
            low, high = self.zeros(self.size) - math.inf, self.zeros(self.size) + math.inf
            for i, parts in enumerate(zip(self.split(low), self.split(high))):
                for part, limit in zip(parts, self.limits(i)):
                    if limit is not None:
                        part.copy_(limit)
            self._box = self._scaled(low), self._scaled(high)
        return self._box

    def confine(self, point: Tensor) -> Tensor:
        """Return the point after the projection and the bounds."""
        if self.project is not None:
            scratch = self.unscaled(point).clone()
            projected = self.project(scratch)
            projected = scratch if projected is None else projected
            if not isinstance(projected, Tensor) or projected.numel() != self.size:
                raise ValueError(
                    f"project must take a flat tensor of {self.size} elements and return one "
                    "of the same size, or change it in place."
                )
            point = self._scaled(projected.reshape(-1).to(point))
        return point.clamp(*self.box()) if any(self.bounds) else point

    def inside(self, points: Tensor) -> Tensor:
        """Shift a set of probes into the bounds together, which keeps their differences."""
        low, high = self.box()
        shift = (low - points.amin(0)).clamp(min=0) + (high - points.amax(0)).clamp(max=0)
        return torch.stack([self.confine(point) for point in points + shift])

    def visit(self, direction: Tensor | None, size: float) -> None:
        if direction is not None:
            torch.add(self.origin, direction, alpha=size, out=self._point)
            self._displaced = True
            self._show()
        elif self._displaced:
            self._write(self._home)
            self._displaced = False

    def place(self, point: Tensor) -> None:
        """Set the parameters to `point` until the next visit."""
        self._displaced = True
        self._point.copy_(point)
        self._show()

    def plan(self, target: Tensor) -> Tensor:
        """Plan an update to `target`, and return where it will end inside the constraints."""
        # The cheap sum of squares nearly always settles it.
        if not target.dot(target).item() <= self.largest and not target.abs().max() <= self.largest:
            raise UpdateOverflow
        if self.units is not None:  # `stage` unscales it, and must tell it from `_point`.
            target = target.clone()
        self._target = self.confine(target) if self.constrained else target
        self._planned = True
        return self._target

    def planned(self) -> Tensor:
        """Return the point at which this step will end."""
        return self._target if self._planned else self.origin

    def keep_plan(self) -> None:
        """Call this before a probe that follows the plan, since both use the same buffer."""
        if self._planned:
            self._target = self._target.clone()

    def cancel(self) -> None:
        """Drop the planned update."""
        self._planned, self._buffers = False, []

    def descend(self, descent: Descent) -> None:
        directions, weights, rates, widths, decays, momenta, buffers = descent
        if not any(rates) and not any(momenta) and not self.constrained:
            return
        if len(weights) == len(rates) == 1 and not (decays[0] or momenta[0]):
            size = -rates[0] * weights[0] / widths[0]
            torch.add(self._origin_row, directions, alpha=size, out=self._point_row)
            self.plan(self._point)
            return
        gradient = directions.new_tensor(weights) @ directions / self.spread(widths)
        if any(decays):
            gradient += self.spread(decays) * self.origin
        for part, buffer, owner in zip(self.split(gradient), buffers, self.owners):
            if buffer is not None and momenta[owner]:
                self._buffers.append((buffer, part.add_(buffer.to(part), alpha=momenta[owner])))
        self.plan(self.origin - self.spread(rates) * gradient)

    def stage(self) -> None:
        if not self._planned:
            return
        if self._target is not self._point:
            self._point.copy_(self.unscaled(self._target))
        for i in self._halves:
            part, key = self._point_parts[i], noise.fold(self.key(noise.ROUNDING), i)
            if part.numel():
                exact = part.view(-1).float()
                part.view(-1).copy_(round_randomly(exact, self.params[i].dtype, key, 0))
        if self._foreign:
            self._final = self._beside(self._point_parts)
            self._buffers = [(buffer, value.to(buffer)) for buffer, value in self._buffers]

    def commit(self) -> None:
        if not self._planned:
            self.restore()
            return
        self._displaced = True
        self._write(self._final)
        for buffer, value in self._buffers:
            buffer.copy_(value)
        self._displaced = False
        self.cancel()

    def restore(self) -> None:
        self.visit(None, 0.0)
        self.cancel()

    @staticmethod
    def assign(params: list[Tensor], values: list[Tensor]) -> None:
        """Overwrite parameters between steps."""
        with torch.no_grad():
            for p, value in zip(params, values):
                p.copy_(value)
        torch.clear_autocast_cache()

    def _scaled(self, points: Tensor) -> Tensor:
        return points if self.units is None else points / self.units

    def _beside(self, parts: list[Tensor]) -> list[Tensor]:
        return [part.to(p.dtype).to(p.device, copy=True) for part, p in zip(parts, self.params)]

    def _show(self) -> None:
        units = self.units
        self._write(self._point_parts if units is None else self.split(self._point * units))

    def _write(self, parts: list[Tensor]) -> None:
        if self.sharded:
            for p, part, start in zip(self.params, parts, self.starts):
                piece = shards.local(p)
                piece.copy_(part.reshape(-1)[start : start + piece.numel()].view(piece.shape))
        else:
            for p, part in zip(self.params, parts):
                p.copy_(part)
        torch.clear_autocast_cache()


def _aligned(steps: Tensor) -> Tensor:
    """Start each step's directions on a cache line, as a fresh tensor would start.

    BLAS rounds differently at other addresses, which would break an exact resume.
    """
    if len(steps) == 1:
        return steps.contiguous()
    size = steps[0].numel()
    padded = torch.nn.functional.pad(steps.flatten(1), (0, -size % 16))
    return padded[:, :size].unflatten(1, steps.shape[1:])
