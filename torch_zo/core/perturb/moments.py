"""AMSGrad's update for streamed parameters: the gradient is remade a chunk at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...directions import noise
from .backends.batches import Batch, Workspace
from .backends.passes import LONGEST, Shift
from .space import UpdateOverflow
from .streamed import Stream, StreamedSpace, combine

# Chunks are this many times shorter than a pass's, so that their temporaries count for little.
_PARTS = 4
_STAGED = "mean", "square", "peak"


class Adaptation(NamedTuple):
    """The gradient Σ weights[j] · directions[j] / width, and the flat m, v and v̂ that it changes.

    `widths` and `betas` have one entry per parameter group.
    """

    directions: list[Stream]
    weights: Sequence[float]
    widths: Sequence[float]
    betas: Sequence[tuple[float, float]]
    moments: tuple[Tensor, Tensor, Tensor]


class MomentSpace(StreamedSpace):
    """A streamed space whose commit also changes those moments, in place.

    It always restores exactly, since the log is small beside them.
    """

    def __init__(self, params: list[Tensor], owners: list[int]) -> None:
        super().__init__(params, owners, True)
        self._workspace = Workspace(_PARTS)
        self._offsets = [sum(self.sizes[:number]) for number in range(len(params))]

    def spread(self, adaptation: Adaptation) -> float:
        """Return the mean of √v̂ as it will be after the update."""
        total = self.zeros()
        for batch, at, gradient in self._gradients(self._reserve(adaptation)):
            _, square, peak = (m.to(gradient) for m in self._slices(adaptation, batch, at))
            beta = adaptation.betas[self.owners[batch.chunks[at].number]][1]
            square = gradient.square_().mul_(1 - beta).add_(square, alpha=beta)
            total += square.clamp_(min=peak).sqrt_().sum().to(total)
        return float(total) / self.size

    def adapt(self, adaptation: Adaptation, rates: Sequence[float]) -> None:
        """Plan x ← x − rate · m/√v̂."""
        if not all(abs(r) * _most(b) < self.largest for r, (_, b) in zip(rates, adaptation.betas)):
            raise UpdateOverflow
        shift = self._reserve(adaptation)
        self._plan([self._return, lambda: self._apply(adaptation, shift, rates)])

    def _reserve(self, adaptation: Adaptation) -> Shift:
        directions, weights, widths, _, _ = adaptation
        reach = LONGEST * sum(map(abs, weights)) / min(widths)
        if not reach * reach < min(torch.finfo(_wide(p)).max for p in self.params):
            raise UpdateOverflow
        pairs = zip(directions, weights)
        shift = combine([(v, [w / widths[g] for g in self.owners]) for v, w in pairs])
        foreign = any(p.device != self.device or _wide(p) != self.dtype for p in self.params)
        self._workspace.reserve(self._pieces, [shift], *(_STAGED if foreign else ()))
        return shift

    def _gradients(self, shift: Shift) -> Iterator[tuple[Batch, int, Tensor]]:
        for batch, at in self._workspace.each(self._pieces):
            values, factor = batch.displacement(shift, at, _wide(batch.chunks[at].tensor))
            yield batch, at, values if factor == 1 else values.mul_(factor)

    def _slices(self, adaptation: Adaptation, batch: Batch, at: int) -> list[Tensor]:
        number, view, start = batch.chunks[at]
        first = self._offsets[number] + start
        return [moment[first : first + view.numel()] for moment in adaptation.moments]

    def _apply(self, adaptation: Adaptation, shift: Shift, rates: Sequence[float]) -> None:
        for batch, at, gradient in self._gradients(shift):
            homes, count, dtype = self._slices(adaptation, batch, at), len(gradient), gradient.dtype
            group, spare = (
                self.owners[batch.chunks[at].number],
                batch.scratch("spare", count, dtype),
            )
            (first, second), (mean, square, peak) = adaptation.betas[group], homes
            if foreign := (mean.device, mean.dtype) != (gradient.device, dtype):
                staged = (batch.scratch(name, count, dtype) for name in _STAGED)
                mean, square, peak = map(Tensor.copy_, staged, homes)
            mean.mul_(first).add_(torch.mul(gradient, 1 - first, out=spare))
            square.mul_(second).add_(gradient.square_().mul_(1 - second))
            peak.clamp_(min=square)
            for home, moment in zip(homes, (mean, square, peak)) if foreign else ():
                home.copy_(moment)
            if rate := rates[group]:
                spread = torch.sqrt(peak, out=gradient).clamp_(min=torch.finfo(dtype).tiny)
                most = abs(rate) * _most(second)
                move = torch.mul(mean, rate, out=spare).div_(spread).clamp_(-most, most)
                batch.store(at, batch.widen(batch.flat(at)).sub_(move), self.key(noise.ROUNDING))


def _most(beta: float) -> float:
    """Return twice the most that |m|/√v̂ can be, unless the square of a gradient has underflowed."""
    return 2 / (1 - beta) ** 0.5


def _wide(p: Tensor) -> torch.dtype:
    return torch.promote_types(p.dtype, torch.float32)
