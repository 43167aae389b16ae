"""Policy-gradient steps, sized by the KL divergence that they are measured to cause.

The closure's losses are those of sampled tokens, weighted by advantages. The direction is their
plain gradient, as guided steps estimate it. A reward is a noisy signal, and what it teaches lies in
the few directions that all tokens share, which a natural gradient would shorten the most.

The length comes from a line search, as in Schulman et al., "Trust Region Policy Optimization". A
trial runs the model as if the step had been taken. For short steps the divergence grows with the
square of the length, so the next length is

    length · √(target / divergence).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..measure.layers.rows import RowProber
from ..measure.step import Step
from ..perturb.products import Product
from ..perturb.space import UpdateOverflow
from .base import Setup
from .guided.state import GuidedState
from .layers.options import LayerOptions
from .selection.guided import GuidedOrProbing

# Chosen: a trial within this factor of the right length is corrected, and not repeated.
_NEAR = 2.0
# Chosen: one trial changes the length by at most this factor, and a step makes at most so many.
_FARTHEST, _MOST_TRIALS = 10.0, 8


class Policy(ABC):
    """The closure of a step."""

    divergence = 0.0  # of the step that was planned

    @abstractmethod
    def __call__(self) -> Tensor:
        """The weighted losses. The first call is at the weights that drew the samples."""

    @abstractmethod
    def target(self) -> float:
        """The divergence to aim for, in nats a token. All ranks must give the same."""

    @abstractmethod
    def divergences(self) -> Tensor:
        """At some of the sampled positions, the KL divergence from the first call's policy."""

    @abstractmethod
    def before_changing(self, params: list[Tensor]) -> None:
        """The step is about to write to these."""


@dataclass(eq=False, kw_only=True)
class PolicyState(GuidedState):
    """What the latest step found."""

    length: float = 1.0  # as a multiple of the step that was first planned
    room: int | None = None  # the positions that a guided step can keep


class PolicyGradient(GuidedOrProbing):
    """Takes a `Policy` as its closure."""

    natural = comparable_losses = False

    def __init__(self, setup: Setup[LayerOptions]) -> None:
        super().__init__(setup)
        assert setup.model is not None
        self._model = setup.model.module

    def fresh(self) -> PolicyState:
        return PolicyState(**vars(super().fresh()))

    def needs_guidance(self, probe: RowProber) -> bool:
        return True

    def advance(self, step: Step, state: Any) -> None:
        probe, policy = step.probe, step.probe.closure
        assert isinstance(probe, RowProber) and isinstance(policy, Policy)
        super().advance(step, state)
        state.room = self.room(state.guide) if state.guided and state.guide else None
        if not (products := self.space.withdraw()):
            return
        # A scheduler's multiplier has scaled the products already.
        target = policy.target() * float(step.groups[0]["lr"]) ** 2
        length, divergence = self._search(probe, policy, products, state.length, target)
        if divergence:
            state.length, policy.divergence = length, divergence
            policy.before_changing([product.param for product in products])
            self.space.plan([product.times(length) for product in products])

    def _search(
        self,
        probe: RowProber,
        policy: Policy,
        products: list[Product],
        length: float,
        target: float,
    ) -> tuple[float, float]:
        """The length, and its divergence."""
        short, long, found = 0.0, math.inf, 0.0
        for _ in range(_MOST_TRIALS):
            with self.space.previewed(self._model, [each.times(length) for each in products]):
                divergence = _divergence(probe, policy)
            factor = (target / divergence) ** 0.5 if divergence else math.inf
            if 1 / _NEAR <= factor <= _NEAR:
                return length * factor, target
            if factor > 1:
                short, found = length, divergence
            else:
                long = length
            length *= min(max(factor, 1 / _FARTHEST), _FARTHEST)
            if not short < length < long:  # The square law has failed, so bisect.
                length = (short * long) ** 0.5
        if not short:
            raise UpdateOverflow
        return short, found


def _divergence(probe: RowProber, policy: Policy) -> float:
    """One query."""
    probe.queries += 1
    return float(probe.gather(policy.divergences).mean().nan_to_num(math.inf, math.inf).clamp(0))
