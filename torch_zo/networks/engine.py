"""Hands over between guided steps and node perturbation."""

import math
from dataclasses import replace
from typing import Any

from .. import checks
from ..core.step import Step
from .guided import drift
from .guided.estimator import Guided
from .guided.head import Misfit, NotCrossEntropy
from .guided.state import GuidedState
from .picking import WIDEST
from .probing.prober import LayerProber

# Chosen: guided steps may hand over from this update on, when each half of the run has enough ...
_FIRST_COMPARISON = 64
# Chosen: ... if the mean loss of the later half is above this share of the earlier one's.
_FALLING = 0.75
# Chosen: after a survey that found nothing to guide, the next waits until the run is four times as
# long, plus this many steps.
_SURVEY_GROWTH, _SURVEY_WAIT = 4, 64

_UNGUIDED = (
    "LayerHARP cannot take guided steps, because {}. It probes instead, which learns little over a "
    "vocabulary. Make the last blocks' output projections trainable; with LoRA, pass "
    "target_modules='all-linear'."
)


class GuidedOrProbing(Guided):
    """Guided steps for a closure that returns `cross_entropy`; else node perturbation."""

    def advance(self, step: Step, state: Any) -> None:
        probe = step.probe
        assert isinstance(probe, LayerProber)
        if state.guided and self._try_guided(step, probe, state):
            return
        self.observe(probe, state)
        scored, state.guided = probe.returns_cross_entropy(), False
        if scored and step.run.steps >= state.next_survey:
            probe.forget()
            if self._try_guided(step, probe, state):
                return
            self.observe(probe, state)
        step.reason = state.obstacle if scored else str(NotCrossEntropy())
        self.advance_observed(step, probe, state)

    def needs_guidance(self, probe: LayerProber) -> bool:
        """Whether probing would learn so little that it deserves a warning."""
        return probe.classes > WIDEST

    def _try_guided(self, step: Step, probe: LayerProber, state: GuidedState) -> bool:
        """False if the step must probe instead."""
        try:
            state.guide = self.guided_step(step, probe, state.guide)
        except NotCrossEntropy:
            return False
        except Misfit as misfit:
            if self.needs_guidance(probe) and not state.obstacle:
                checks.warn(_UNGUIDED.format(misfit))
            state.guide, state.obstacle = None, str(misfit)
            state.next_survey = _SURVEY_GROWTH * step.run.steps + _SURVEY_WAIT
            return False
        step.run.algorithm, state.guided, state.obstacle = "guided", True, ""
        step.reason = "the closure returns torch_zo.cross_entropy"
        if self.comparable_losses:
            self._review_progress(step, state)
        return True

    def _review_progress(self, step: Step, state: GuidedState) -> None:
        """Each time the run doubles: hand over if the loss has levelled off with layers unused.

        Beside a residual stream, probing would reach few more layers, and learn far less.
        """
        guide = state.guide
        if guide is None or guide.updates.bit_count() != 1 or not guide.recent:
            return
        drift.review(guide, step.run.first_loss)
        unused = any(layer.primary and layer.name not in guide.tuned for layer in self.layers)
        level = (
            guide.updates >= _FIRST_COMPARISON and guide.recent / 2 > _FALLING * guide.earlier > 0
        )
        state.guide = replace(guide, recent=0.0, earlier=guide.recent, jitter=0.0)
        if level and unused and not guide.has_stream:
            state.guide, state.guided, state.next_survey = None, False, math.inf
            state.obstacle = "the linked layers have learned what they can, and others are left"
