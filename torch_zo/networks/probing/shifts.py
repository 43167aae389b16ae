"""Probes as vectors over the outputs of all layers, each layer scaled by its output size."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...directions import noise
from ..picking import family
from .prober import LayerProber

# Chosen: the correlation ρ between probes of the same layer in successive blocks. A residual stream
# gives those layers similar δ, with about this cosine, and correlated probes find it sooner.
_CORRELATION = 0.8
# Derived: in a long chain of such layers, the estimate of a common δ is (1 + ρ)/(1 − ρ) times too
# large.
_LONGEST_CHAIN = (1 + _CORRELATION) / (1 - _CORRELATION)
# Chosen: in a chain of n layers it is about n/1.5 times too large.
_CHAIN_DIVISOR = 1.5


class Shifts:
    """Measures along rows of `size` numbers, for the items that `probe` has arranged."""

    def __init__(self, probe: LayerProber, scales: Sequence[float]) -> None:
        self.probe, self.scales = probe, scales
        self.widths = [layer.width for layer in probe.network.layers]
        self.size, self._families = sum(self.widths), list(map(family, probe.network.layers))

    def signs(self, sample: int) -> Tensor:
        """Return this step's random direction of that number, with one row an item."""
        space, count = self.probe.space, len(self.probe.base)
        drawn = noise.values(space.key(sample), 0, count * self.size, None, space.device)
        return drawn.to(space.dtype).view(count, self.size)

    def related(self, sample: int) -> Tensor:
        """Return a direction like `signs`, but correlated between the layers of one family."""
        signs, latest = self.signs(sample), dict[tuple[str, int], Tensor]()
        for part, group in zip(signs.split(self.widths, 1), self._families):
            if group in latest:
                part.mul_((1 - _CORRELATION**2) ** 0.5).add_(latest[group], alpha=_CORRELATION)
            latest[group] = part
        return signs

    def unchain(self, estimate: Tensor) -> Tensor:
        """Scale an estimate from related probes, in place, back to the size of the error."""
        for part, group in zip(estimate.split(self.widths, 1), self._families):
            part /= max(1, min(self._families.count(group), _LONGEST_CHAIN) / _CHAIN_DIVISOR)
        return estimate

    def changes(
        self,
        direction: Tensor,
        length: float,
        only: Sequence[int] | None = None,
        end: int | None = None,
    ) -> Tensor:
        """Return each item's change of loss at `length` times its row of `direction`."""
        parts = direction.split(self.widths, 1)
        indices = range(len(parts)) if only is None else only
        return self.probe.changes({i: parts[i] * (length * self.scales[i]) for i in indices}, end)


def root_mean_square(values: Tensor) -> float:
    """Return a vector's root mean square, or zero if it is empty."""
    return float(torch.linalg.vector_norm(values)) / max(len(values), 1) ** 0.5
