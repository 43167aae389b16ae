"""Adds guided steps to the engine of node perturbation. engines/selection/ picks between them."""

from typing import Any

from torch import Tensor

from ...core.curvature.lowrank import LowRank
from ...core.engine import Setup
from ...core.step import Step
from ..kinds import Layer, Linear, Norm
from ..options import LayerOptions
from ..picking import WIDEST
from ..probing.estimator import Layers
from ..products import ProductSpace
from ..rows import RowProber
from .head import Misfit, NotCrossEntropy
from .state import Guide, GuidedState
from .step import advance, kronecker_factors, taps_of
from .survey import Survey


class Guided(Layers):
    """Guided steps may tune linear layers outside the groups, if the user left that choice open."""

    natural = True  # whether steps follow the natural gradient, or the plain one

    def __init__(self, setup: Setup[LayerOptions]) -> None:
        super().__init__(setup)
        every = (*self.found.tunable.values(), *self.found.fixed.values())
        allowed = self.space.writable
        self._linear = {e.name: e.within(allowed) for e in every if isinstance(e, Linear)}
        self._norms = {e.name: e.within(set()) for e in every if type(e) is Norm}

    def make_space(self, setup: Setup[LayerOptions]) -> ProductSpace:
        assert setup.model is not None
        spares: list[Tensor] = []
        # Which layers write to the stream shows only once the model runs.
        if setup.model.open and len(setup.groups) == 1 and not setup.groups[0]["bounds"]:
            linear = [each for each in self.found.tunable.values() if isinstance(each, Linear)]
            spares = [p for layer in linear if layer.width <= WIDEST for p in layer.params]
        return ProductSpace(setup.params, setup.owners, spares)

    def fresh(self) -> GuidedState:
        return GuidedState(**vars(super().fresh()))

    def tuned(self, state: GuidedState) -> list[Layer]:
        """The layers that the latest step was free to update."""
        if state.guide is None or not state.guided:
            return self.layers
        return [self._linear[name] for name in self.found.tunable if name in state.guide.tuned]

    def factors(self, state: Any) -> dict[str, tuple[LowRank, LowRank]]:
        if state.guide is None or not state.guided:
            return super().factors(state)
        return kronecker_factors(state.guide)

    def guided_step(self, step: Step, probe: RowProber, guide: Guide | None) -> Guide | None:
        """Plan one, after a survey if `guide` is missing or fails. Raises Misfit if that fails.

        Returns the guide for the next step, or None if this batch had no label to survey.
        """
        layers = self._watched()
        if guide is not None:
            try:
                return advance(step, probe, layers, guide, self.natural)
            except NotCrossEntropy:
                raise
            except Misfit:
                pass
        survey = Survey(step, probe, layers)
        if not survey.has_items:
            return None
        return advance(step, probe, layers, survey.guide(), self.natural)

    def room(self, guide: Guide) -> int:
        """How many positions a step can learn from, on each rank."""
        return taps_of(self._watched(), guide, self.network)[1]

    def _watched(self) -> dict[str, Layer]:
        return {name: _unfrozen(layer) for name, layer in self._linear.items()} | self._norms


def _unfrozen(layer: Layer) -> Layer:
    trainable = {p for p in layer.params if p.requires_grad}
    return layer if len(trainable) == len(layer.params) else layer.within(trainable)
