"""Each layer's input factor A = E[aaᵀ], and the damping that it gives.

One `Factor` holds them all side by side, with a trace for each layer. Channels are not equalized,
since the gain is calibrated in the layers' own units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.perturb.space import Space
from .. import factors
from ..factors import Factor
from ..kinds import Layer

# Chosen: the eigenvalues, at most a quarter of those seen, that hold a mean or a few huge channels
# rather than what tells rows apart.
_OUTLIERS, _OUTLIER_DIVISOR = 8, 4


class Damping(NamedTuple):
    """A layer's input factor, as A = vectorsᵀ diag(values) vectors + floor · I."""

    vectors: Tensor
    values: Tensor
    floor: float
    bulk: float  # the trace without its outliers, which is zero until the layer has had an input

    def damped(self, rows: Tensor, strengths: Tensor) -> Tensor:
        """Return each row times (I + strength · A/bulk)⁻¹."""
        strengths = strengths.unsqueeze(1) / self.bulk
        even, own = (1 / (1 + strengths * (self.floor + extra)) for extra in (0, self.values))
        return torch.addmm(rows * even, rows @ self.vectors.T * (own - even), self.vectors)


def fresh(space: Space, layers: Sequence[Layer]) -> Factor:
    """Return the factors of layers that have had no input."""
    features = sum(layer.features for layer in layers)
    return Factor(space.zeros(len(layers)), space.zeros(factors.RANK, features), 0)


def split(joint: Factor, layers: Sequence[Layer]) -> list[Factor]:
    """Return each layer's own factor."""
    roots = joint.roots.split([layer.features for layer in layers], 1)
    return [Factor(*each, joint.count) for each in zip(joint.squares.split(1), roots)]


def learned(joint: Factor, layers: Sequence[Layer], features: Sequence[Tensor]) -> Factor:
    """Return the factors after one step's features."""
    new = [*map(factors.learned, split(joint, layers), features)]
    # Whitening would mix the inputs of separate groups, so those keep only their trace.
    roots = [each.roots * (layer.groups == 1) for each, layer in zip(new, layers)]
    return Factor(torch.cat([each.squares for each in new]), torch.cat(roots, 1), joint.count + 1)


def damping(factor: Factor, layer: Layer) -> Damping:
    """Return the damping by one layer's own factor."""
    _, vectors, shares, trace = factors.spectrum(factor)
    values, floor = trace * shares[:-1], trace * float(shares[-1])
    outliers = values.topk(min(_OUTLIERS, len(values) // _OUTLIER_DIVISOR)).values
    bulk = max(trace - float(outliers.sum()), factors.NEGLIGIBLE * trace) / layer.groups
    return Damping(vectors, (values - floor).clamp(min=0), floor, bulk)
