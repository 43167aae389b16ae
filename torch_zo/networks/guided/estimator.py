"""The guided estimator: finds a guide, uses it while it holds, and says when it cannot."""

import math

from torch import nn

from ... import checks
from ...core.step import Step
from ...core.trend import has_stalled
from ..kinds import Found, Layer, Matrix, Norm
from ..network import Network
from ..picking import WIDEST
from ..products import ProductSpace
from ..rows import RowProber
from ..update import Update
from .discovery import discover
from .measuring import capacity, captures_of
from .passes import OTHER_LOSS, Obstacle
from .state import Guide, GuidedState
from .step import advance

# Chosen: the updates after which the loss is first tested for a stall. Each sees a single batch.
_FIRST_TEST = 64
# Chosen: after a search that found nothing to guide, the next waits until the run is four times as
# long, plus this many steps.
_RETRY_GROWTH, _RETRY_WAIT = 4, 64

_UNGUIDED = (
    "LayerHARP cannot take guided steps, because {}. It probes instead, which learns little over a "
    "vocabulary. Make the last blocks' output projections trainable; with LoRA, pass "
    "target_modules='all-linear'."
)


class Guided:
    """The estimator for a closure that returns `cross_entropy`."""

    name = "guided"

    def __init__(self, found: Found, network: Network, space: ProductSpace) -> None:
        every, allowed = (*found.tunable.values(), *found.fixed.values()), space.writable
        self._order, self._network = list(found.tunable), network
        self._linear = {e.name: e.within(allowed) for e in every if is_guidable(e)}
        self._norms = {e.name: e.within(set()) for e in every if type(e) is Norm}
        self._beside: tuple[tuple[str, ...], list[nn.Module]] = (), []

    def update(
        self, step: Step, probe: RowProber, state: GuidedState, natural: bool
    ) -> Update | None:
        """Return this step's update, or None if the step must probe instead."""
        result = self._attempt(step, probe, state.guide, natural)
        state.torch_loss = probe.hears_torch and not isinstance(result, Obstacle)
        if not isinstance(result, Obstacle):
            (state.guide, update), state.obstacle = result, ""
            return update
        if result is not OTHER_LOSS:
            # Probes learn little over a vocabulary, or from the plain gradient of a reward.
            if (probe.classes > WIDEST or not natural) and not state.obstacle:
                checks.warn(_UNGUIDED.format(result.reason))
            state.guide, state.obstacle = None, result.reason
            state.next_try = (
                0 if probe.hears_torch else _RETRY_GROWTH * step.run.steps + _RETRY_WAIT
            )
        return None

    def gives_up(self, step: Step, state: GuidedState) -> bool:
        """Drop the guide for good if the loss has stalled, and probing could tune more layers.

        Beside a residual stream, probing would reach few more layers, and learn far less.
        """
        guide, layers = state.guide, self._network.layers
        if guide is None or guide.has_stream or not step.comparable:
            return False
        unused = any(layer.primary and layer.name not in guide.tuned for layer in layers)
        if stalled := unused and has_stalled(guide.trend, _FIRST_TEST, falls_to_zero=True):
            state.guide, state.next_try = None, math.inf
            state.obstacle = "the guided layers have learned what they can, and others are left"
        return stalled

    def tuned(self, guide: Guide) -> list[Layer]:
        """Return the guide's tuned layers, in the model's order."""
        return [self._linear[name] for name in self._order if name in guide.tuned]

    def capacity(self, guide: Guide) -> int:
        """Return the positions whose records take little memory, on each rank."""
        return capacity(captures_of(self._watched(), guide, False), self._network)

    def _attempt(
        self, step: Step, probe: RowProber, guide: Guide | None, natural: bool
    ) -> tuple[Guide | None, Update] | Obstacle:
        """Use the guide. If there is none, or it is stale, discover one first."""
        layers = self._watched()
        if guide is not None:
            result = advance(step, probe, layers, guide, self._skippable(guide), natural)
            if result is OTHER_LOSS or not isinstance(result, Obstacle):
                return result
        found = discover(step, probe, layers)
        if isinstance(found, Guide) and probe.hears_torch and not found.has_stream:
            return Obstacle("the network has no residual stream, so probes reach more of it")
        if isinstance(found, Guide):
            return advance(step, probe, layers, found, self._skippable(found), natural)
        return found or (None, [])

    def _skippable(self, guide: Guide) -> list[nn.Module]:
        """Return the largest modules that hold none of the layers that this guide watches."""
        names = (*guide.jacobians, *guide.tuned)
        if names != self._beside[0]:
            layers = self._linear | self._norms
            watched = [layers[name] for name in names if name in layers]
            self._beside = names, Network(self._network.model, watched).beside
        return self._beside[1]

    def _watched(self) -> dict[str, Layer]:
        return {name: _unfrozen(layer) for name, layer in self._linear.items()} | self._norms


def is_guidable(layer: Layer) -> bool:
    """True for a linear layer, and for a convolution that mixes all its channels."""
    return isinstance(layer, Matrix) and layer.groups == 1


def _unfrozen(layer: Layer) -> Layer:
    trainable = {p for p in layer.params if p.requires_grad}
    return layer if len(trainable) == len(layer.params) else layer.within(trainable)
