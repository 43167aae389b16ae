"""Each layer's input factor A = E[aaᵀ]: its leading eigenvectors, and an even remainder."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.perturb.space import Space
from .. import sketch
from ..kinds import Layer
from .state import InputFactors

# Chosen: eigenvectors to keep. On MiniLM 16 did as well as 64.
_RANK = 32
# Chosen: steps that the factor averages, so that it can follow the layers before it.
_MEMORY = 50
# Chosen: items of a step to decompose with the old factor; the cost grows with their cube.
_MOST_ITEMS = 96
# Chosen: the eigenvalues, at most a quarter of those seen, that hold a mean or a few huge channels
# rather than what tells rows apart.
_OUTLIERS, _OUTLIER_DIVISOR = 8, 4


class Spectrum(NamedTuple):
    """A = vectorsᵀ diag(values) vectors + floor · I."""

    vectors: Tensor
    values: Tensor
    floor: float
    bulk: float  # the trace without its outliers

    def damped(self, rows: Tensor, strengths: Tensor) -> Tensor:
        """Each row times (I + strength · A/bulk)⁻¹."""
        strengths = strengths.unsqueeze(1) / self.bulk
        even, own = (1 / (1 + strengths * (self.floor + extra)) for extra in (0, self.values))
        return torch.addmm(rows * even, rows @ self.vectors.T * (own - even), self.vectors)


def fresh(space: Space, layers: Sequence[Layer]) -> InputFactors:
    """Nothing is known."""
    features = sum(layer.features for layer in layers)
    return InputFactors(space.zeros(_RANK, features), space.zeros(len(layers)))


def learned(
    old: InputFactors, layers: Sequence[Layer], features: Sequence[Tensor], updates: int
) -> InputFactors:
    """After one step's features, the run's `updates` + 1st."""
    new, weight = InputFactors(old.roots.clone(), old.traces.clone()), 1 / min(updates + 1, _MEMORY)
    blocks = new.roots.split([layer.features for layer in layers], 1)
    for index, (root, rows) in enumerate(zip(blocks, features)):
        rows = sketch.thinned(rows, _MOST_ITEMS)
        new.traces[index] += weight * (rows.square().sum() / len(rows) - new.traces[index])
        if layers[index].groups == 1:  # Whitening would mix the inputs of separate groups.
            root.copy_(sketch.updated(root, rows, weight))
    return new


def spectra(factors: InputFactors, layers: Sequence[Layer]) -> list[Spectrum]:
    """One for each layer. Its `bulk` is zero until it has had an input."""
    blocks, found = factors.roots.split([layer.features for layer in layers], 1), []
    for layer, root, trace in zip(layers, blocks, factors.traces.tolist()):
        vectors, values = sketch.eigenpairs(root, trace)
        floor = max(trace - float(values.sum()), 0.0) / max(layer.features - len(values), 1)
        outliers = values.topk(min(_OUTLIERS, len(values) // _OUTLIER_DIVISOR)).values
        bulk = max(trace - float(outliers.sum()), sketch.NEGLIGIBLE * trace) / layer.groups
        found.append(Spectrum(vectors, (values - floor).clamp(min=0), floor, bulk))
    return found
