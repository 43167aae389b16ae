"""Discovery's queries, which add random signs to one layer's outputs and watch a later layer."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from ...core.step import Step
from ...directions import noise
from ..kinds import Layer
from ..rows import RowProber
from . import jacobians
from .batch import Batch
from .blocks import Crossing
from .captures import Capture
from .jacobians import LEAST_FIT, Response
from .outline import Entry, Outline
from .passes import Obstacle
from .scoring import Limits
from .shifts import Shift
from .state import Jacobian
from .tracing import CHANGE, HEAD, Trace

# Chosen: a probe is repeated if its effect misses the aim by this factor.
_MISS = 3.0
# Guard: the second try is at most this many times as long as the first.
_LONGEST_RETRY = 100.0
# Chosen: a Jacobian rests on at least this many items, from at most that many probes.
_FEWEST_ITEMS, _MOST_PROBES = 12, 6
# Chosen: one token is a row's source if a probe there has this share of the effect of any other.
_NEARLY_ALL = 0.75
# Chosen: a block's form must explain this share of what a probe before it does to the stream.
_LEAST_BLOCK_FIT = 0.5


class Probes:
    """Takes the probing passes of one discovery.

    `jacobians` holds those accepted so far, and each downstream layer must be the head or among
    them.
    """

    def __init__(
        self, step: Step, probe: RowProber, layers: Mapping[str, Layer], outline: Outline
    ) -> None:
        self._step, self._probe, self.layers = step, probe, layers
        self._samples = 0
        widest = max((self._capture(entry, "").features for entry in outline.earlier), default=1)
        most = probe.network.positions(2 * widest)
        self._batch = Batch(probe, outline.head_shape, Limits(0, most, False, most))
        self.jacobians: dict[str, Jacobian] = {}
        self.main = ""  # the linear layer that may become the next downstream layer
        self.obstacle = self._batch.score([])  # Once a pass has met one, no more are taken.
        # Clean passes, by downstream layer and alignment. A probe leaves its own layer's input as
        # it was, so its pass counts as a clean one for that layer.
        self._clean: dict[tuple[str, str], Trace] = {}
        if self.obstacle is None:
            self._clean[HEAD, ""] = self._batch.clean
        self.has_items = self.obstacle is None and bool(len(self._batch.scores.weights))

    def accept(self, name: str, jacobian: Jacobian) -> None:
        """Keep a Jacobian.

        If it crosses a block, the passes kept for layers after its downstream are needed no more.
        """
        self.jacobians[name] = jacobian
        if jacobian.block:
            needed = name, jacobian.downstream, self.main
            self._clean = {key: each for key, each in self._clean.items() if key[0] in needed}

    def best_jacobian(
        self, entry: Entry, downstream: str, neighbour: Jacobian | None
    ) -> Jacobian | None:
        """Measure the entry's Jacobian to `downstream`, with its best alignment.

        Returns None after an obstacle.

        Layers on one residual stream share an alignment and a scale, so only the first seeks them.
        """
        if neighbour is not None and neighbour.alignment in entry.alignments:
            rescaled = neighbour.block is not None and not neighbour.block.inner
            size = CHANGE * entry.size if rescaled else neighbour.size
            return self._measured(entry, downstream, neighbour.alignment, size)
        tried: list[Jacobian] = []
        for alignment in reversed(entry.alignments):
            if (
                jacobian := self._measured(entry, downstream, alignment, CHANGE * entry.size)
            ) is None:
                return None
            tried.insert(0, jacobian)
            if alignment == "mean" and jacobian.fit < LEAST_FIT:
                break  # That probe moved the first and the last token too.
        strengths = [
            float(jacobian.gains.abs().mean()) * (jacobian.fit >= LEAST_FIT) for jacobian in tried
        ]
        return next(a for a, b in zip(tried, strengths) if b >= _NEARLY_ALL * max(strengths))

    def is_post_norm(self, entry: Entry, jacobian: Jacobian, before: Entry) -> bool | None:
        """Tell post-norm from pre-norm, by a probe of a layer before the block.

        Returns None if neither fits.
        """
        name, block, alignment = entry.layer.name, entry.block, jacobian.alignment
        assert block is not None
        shifted, between = Capture(before.layer, alignment), [self._capture(entry, alignment)]
        if (probed := self._probed(shifted, jacobian.downstream, jacobian.size, between)) is None:
            return None
        clean = self._clean[name, alignment]
        entering = Response.of(clean, probed, name, 1.0)
        leaving = Response.of(self._clean_of(jacobian.downstream), probed, jacobian.downstream, 1.0)
        records = clean.blocks[name]
        key, fits = self._probe.space.key(noise.ROTATION), []
        for post_norm in False, True:
            crossing = Crossing(replace(block, post_norm=post_norm), entry.layer, self.layers)
            fits.append(
                jacobians.block_fit(crossing, records, jacobian.gains, entering, leaving, key)
            )
        return fits[1] > fits[0] if max(fits) >= _LEAST_BLOCK_FIT else None

    def _measured(
        self, entry: Entry, downstream: str, alignment: str, size: float
    ) -> Jacobian | None:
        capture, size = self._capture(entry, alignment), size or CHANGE
        first = self._response(capture, downstream, size)
        change = 0.0 if first is None else first.relative_change(size)
        if self._step.auto_eps and change and not CHANGE / _MISS < change < CHANGE * _MISS:
            size *= min(CHANGE / change, _LONGEST_RETRY)
            first = self._response(capture, downstream, size)
        if first is None:
            return None
        wanted = min(math.ceil(_FEWEST_ITEMS / max(len(first.signs), 1)), _MOST_PROBES)
        more = filter(None, (self._response(capture, downstream, size) for _ in range(wanted - 1)))
        response = Response(*map(torch.cat, zip(first, *more)))
        return jacobians.best_jacobian(response, downstream, alignment, size)

    def _response(self, capture: Capture, downstream: str, size: float) -> Response | None:
        if (probed := self._probed(capture, downstream, size, [])) is None:
            return None
        if capture.layer.name == self.main or capture.crossing:
            self._clean[capture.layer.name, capture.alignment] = probed
        return Response.of(
            self._clean_of(downstream), probed, downstream, self._step.sizes(size)[0]
        )

    def _probed(
        self, capture: Capture, downstream: str, size: float, entrances: list[Capture]
    ) -> Trace | None:
        """Take a pass that probes the capture's layer, and reads the inputs of later ones."""
        if downstream != HEAD:
            later = jacobians.capture(self.layers, downstream, self.jacobians[downstream])
            entrances = [*entrances, later]
        self._samples += 1
        shift = Shift(capture, self._step.sizes(size)[0], self._samples)
        found = self.obstacle or self._batch.trace([capture], shift, entrances, downstream == HEAD)
        if isinstance(found, Obstacle):
            self.obstacle = found
            return None
        return found

    def _clean_of(self, downstream: str) -> Trace:
        return self._clean[
            downstream, self.jacobians[downstream].alignment if downstream != HEAD else ""
        ]

    def _capture(self, entry: Entry, alignment: str) -> Capture:
        crossing = Crossing(entry.block, entry.layer, self.layers) if entry.block else None
        return Capture(entry.layer, alignment, crossing)
