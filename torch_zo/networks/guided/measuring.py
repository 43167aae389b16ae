"""The passes of one guided step, and the errors that they give each tuned layer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...core.step import Step
from ..kinds import Layer
from ..network import Network
from ..rows import RowProber
from . import jacobians
from .attention.probe import AttentionProbe
from .attention.queries import FirstQueries
from .batch import Batch
from .captures import Capture
from .passes import Obstacle
from .scoring import Limits
from .shifts import Shift
from .state import Guide
from .tracing import HEAD, Trace

# Chosen: the number of updates between probes that measure one Jacobian again.
_CHECK_GAP = 16
# Chosen: fewer items than this say too little.
_FEWEST_CHECKED = 4
# Chosen: the weight of that measurement against the earlier ones.
_CHECK_WEIGHT = 0.3
# Chosen: a Jacobian is broken if it explains under this share of what it did.
_BROKEN = 0.25
# Chosen: however its micro-batches are cut, a step can learn from this many items on each rank.
_ITEMS = 4096


class Measured(NamedTuple):
    """What a step knows of its batch, with a row for each item of all ranks.

    Errors are those of residuals of length 1, so that the curvature depends neither on the losses'
    weights nor on how sure the model is.
    """

    weights: Tensor
    residuals: Tensor
    # By target. Keys and values have all those rows for each head, and features as their inputs.
    errors: dict[str, Tensor]
    inputs: dict[str, Tensor]
    output_sizes: dict[str, float]  # by layer


def captures_of(layers: Mapping[str, Layer], guide: Guide, probing: bool) -> dict[str, Capture]:
    """Return what a step must record, with what attention needs if it is `probing` that."""
    captures = {
        name: jacobians.capture(layers, name, jacobian)
        for name, jacobian in guide.jacobians.items()
    }
    for name, each in guide.attentions.items() if probing else ():
        for own in filter(None, (name, each.feeder)):
            captures[own] = Capture(layers[own], captures[each.output].alignment)
    return captures


def capacity(captures: Mapping[str, Capture], network: Network) -> int:
    """Return the number of positions whose records take little memory beside the model."""
    return network.positions(sum(capture.features for capture in captures.values()))


class Measuring:
    """Takes one step's passes, which may revise the `guide`."""

    def __init__(
        self,
        step: Step,
        probe: RowProber,
        layers: Mapping[str, Layer],
        guide: Guide,
        skippable: Sequence[nn.Module],
    ) -> None:
        self._step, self._probe, self.guide, self._layers = step, probe, guide, layers
        self._probes = bool(guide.balance and guide.balance.wants_probe)
        self._captures = captures_of(layers, guide, self._probes)
        room = capacity(self._captures, probe.network)
        usual = guide.items // max(guide.updates, 1) // (probe.ranks.world if probe.ranks else 1)
        # If most positions are items, leaving out the others is not worth another pass.
        limits = Limits(max(room, 2 * usual), max(room, _ITEMS), True, room // 2)
        may_skip = guide.skips is not False and step.options.common_random
        self._batch = Batch(probe, guide.head_shape, limits, skippable if may_skip else ())

    def measured(self) -> Measured | Obstacle | None:
        """Take the passes. Returns None if the batch has nothing to teach."""
        batch, guide = self._batch, self.guide
        inside = [self._layers[each.layer] for each in guide.targets.values() if each.role]
        if obstacle := batch.score([*self._captures.values()], guide.head is not None, inside):
            return obstacle
        if guide.provisional and batch.has_context:
            return Obstacle("the rows are longer than when the layers were found")
        if not batch.scores.residuals.any():
            return None
        checking = guide.updates and guide.updates % _CHECK_GAP == 0
        if guide.skips is None and (checking or self._probes or batch.missing):
            self.guide = replace(guide, skips=batch.skipping_is_exact())
        clean = batch.clean
        if batch.missing:
            if isinstance(found := batch.trace(batch.missing), Obstacle):
                return found
            clean = clean._replace(
                inputs=clean.inputs | found.inputs, blocks=clean.blocks | found.blocks
            )
        if checking and (obstacle := self._check(clean)):
            return obstacle
        if obstacle := self._try_first_queries():
            return obstacle
        weights, residuals, at_input, at_output = batch.scores
        lengths = residuals.unsqueeze(1).clamp(min=torch.finfo(residuals.dtype).tiny ** 0.5)
        errors = jacobians.carried(self.guide.jacobians, self._captures, clean, at_input / lengths)
        if guide.head is not None:
            errors[guide.head], clean.inputs[guide.head] = at_output / lengths, clean.inputs[HEAD]
        if self._probes and (obstacle := self._add_attention(errors, clean)):
            return obstacle
        errors = {name: errors[name] for name in guide.targets if name in errors}
        inputs = {name: clean.inputs[name] for name in errors}
        return Measured(weights, residuals, errors, inputs, clean.output_sizes)

    def _add_attention(self, errors: dict[str, Tensor], clean: Trace) -> Obstacle | None:
        """Probe the attentions, and add what that measures."""
        probe = AttentionProbe(
            self._step, self._batch, self._layers, self.guide.attentions, self._captures, errors
        )
        if isinstance(found := probe.run(), Obstacle):
            return found
        errors |= found.errors
        clean.inputs.update(found.inputs)
        clean.output_sizes.update(found.output_sizes)
        self.guide = replace(self.guide, attentions=probe.resized(found))
        return None

    def _try_first_queries(self) -> Obstacle | None:
        """If a trial is due, set the queries' share by what they gain on this batch."""
        balance, attentions = self.guide.balance, self.guide.attentions
        has_starts = all(each.start is not None for each in attentions.values())
        if not (balance and balance.wants_trial and has_starts):
            return None
        found = self._batch.trial(FirstQueries(attentions, self._layers))
        if isinstance(found, Obstacle):
            return found
        self.guide = replace(self.guide, balance=balance.after_trial(*found))
        return None

    def _check(self, clean: Trace) -> Obstacle | None:
        """Measure one Jacobian again. They take turns."""
        guide = self.guide
        if not (names := [name for name, jacobian in guide.jacobians.items() if jacobian.size]):
            return None
        name = names[(guide.updates // _CHECK_GAP - 1) % len(names)]
        old = guide.jacobians[name]
        size, to_head = self._step.sizes(old.size)[0], old.downstream == HEAD
        later = [] if to_head else [self._captures[old.downstream]]
        probed = self._batch.trace([], Shift(self._captures[name], size), later, to_head)
        if isinstance(probed, Obstacle):
            return probed
        response = jacobians.Response.of(clean, probed, old.downstream, size)
        if len(response.signs) < _FEWEST_CHECKED:
            return None
        gains, fit = jacobians.regression(response, old.activation)
        if fit < _BROKEN * old.fit:
            return Obstacle(f"a probe shows that the Jacobian of {name!r} no longer holds")
        fit = old.fit + _CHECK_WEIGHT * (fit - old.fit)
        jacobian = replace(old, gains=old.gains.lerp(gains, _CHECK_WEIGHT), fit=fit)
        self.guide = replace(guide, jacobians={**guide.jacobians, name: jacobian})
        return None
