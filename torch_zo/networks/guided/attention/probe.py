"""The pass that probes every attention of a guide, and the errors that it gives their layers."""

import itertools
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ....core.step import Step
from ....directions import noise
from ...kinds import Layer
from ..batch import Batch
from ..blocks import through
from ..captures import Capture
from ..head import Misfit
from ..passes import Obstacle
from ..state import Attention
from ..tracing import CHANGE, Probe, Repeating, Trace
from . import queries
from .context import Context, by_heads
from .reading import Reading
from .repeats import Repeats

# Guard: a probe's size changes by at most this factor in a step.
_RESIZING = 4.0
# Guard: it grows to at most this multiple of its first measured size. Saturated attention asks for
# longer probes, which would allow longer steps, which would saturate it further.
_MOST_GROWTH = 8.0


class AttentionProbe(Probe):
    """Measures the errors inside these attentions, from the `errors` of the layers after them."""

    def __init__(
        self,
        step: Step,
        batch: Batch,
        layers: Mapping[str, Layer],
        attentions: Mapping[str, Attention],
        captures: Mapping[str, Capture],
        errors: Mapping[str, Tensor],
    ) -> None:
        self._batch, self._layers, self._attentions = batch, layers, attentions
        self._captures, self._repeats = captures, Repeats(batch.probe, layers)
        self._sizes = {name: step.sizes(each.size)[0] for name, each in attentions.items()}
        self._errors = {name: batch.own(errors[each.output]) for name, each in attentions.items()}
        key = noise.fold(batch.probe.space.key(noise.SECOND), batch.probe.rank)
        self._keys = (noise.fold(key, number) for number in itertools.count(1))

    def run(self) -> Trace | Obstacle:
        """Take the pass.

        The result has the errors of each target, and the features of the keys and values.
        """
        if isinstance(found := self._batch.trace([], self), Obstacle):
            return found
        for name, each in self._attentions.items():
            for key, target in each.targets(name).items():
                source = each.source(name, target.role, found.errors[name].shape[1])
                errors = found.errors[name if target.role == "queries" else key]
                if target.role != "queries":
                    errors = by_heads(errors, each.heads, source.width)
                    features = found.inputs[key].unflatten(1, (each.heads, -1))
                    found.inputs[key] = features.transpose(0, 1).flatten(0, 1)
                if target.layer == source.feeder:
                    layer = self._layers[source.layer]
                    errors = through(layer, queries.among_outputs(errors, source, layer))
                found.errors[key] = errors
        return found

    def resized(self, found: Trace) -> dict[str, Attention]:
        """Return the attentions with the sizes for their next probes."""
        changes = torch.stack([torch.div(*found.changes[name].sum(0)) for name in self._sizes])
        resized = {}
        for (name, each), change in zip(self._attentions.items(), changes.tolist()):
            factor = (CHANGE * self._sizes[name] / each.size / change) ** 0.5 if change > 0 else 1.0
            size = each.size * min(max(factor, 1 / _RESIZING), _RESIZING)
            largest = each.largest or _MOST_GROWTH * size
            resized[name] = replace(each, size=min(size, largest), largest=largest)
        return resized

    def watch(self, stack: ExitStack, repeating: Repeating) -> None:
        changed = [
            (layer, each.output)
            for name, each in self._attentions.items()
            for layer in (name, *(source.layer for source in (each.keys, each.values) if source))
        ]
        self._repeats.watch(stack, changed)
        for name, each in self._attentions.items():
            repeating.measured |= {(name, "errors"): [], (name, "changes"): []}
            context = Context(name, each, self._layers) if each.values else None
            if context:
                context.watch(stack, repeating)
            measure = partial(self._measure, repeating, name, context)
            repeating.watch_input(stack, self._layers[each.output], measure)

    def _measure(self, repeating: Repeating, name: str, context: Context | None, a: Tensor) -> None:
        attention, items = self._attentions[name], repeating.items
        if (call := len(repeating.measured[name, "errors"])) == len(items.heads):
            return
        own = items.among(call, self._errors[name])
        errors = through(self._layers[attention.output], own).to(a.device)
        if a.shape[-1] != errors.shape[1]:
            raise Misfit(f"the attention after {name!r} has another width than before")
        at, tokens = (
            self._captures[name].tokens(each, call, a, repeating.padding) for each in (items, None)
        )
        assert at is not None
        errors, size = errors.unflatten(1, (attention.heads, -1)), self._sizes[name]
        reading = Reading(attention, a, at, tokens, errors, size, self._repeats, self._keys)
        for field, rows in zip(("errors", "changes"), queries.measure(name, reading)):
            repeating.measured[name, field].append(rows)
        if context:
            context.measure(repeating, reading)
