"""The queries of a survey: each adds random signs to one layer's outputs, and watches a reader."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from ...core.step import Step
from ...directions import noise
from ..kinds import Layer
from ..rows import RowProber
from . import links
from .blocks import Crossing
from .links import LEAST_FIT, Response
from .outline import Entry, Outline
from .state import Link
from .taps import Tap
from .tracing import HEAD, Shift, Trace, trace

# Chosen: a probe should change the reader's input by a tenth, which outweighs the rounding of 8-bit
# activations and is still nearly linear. It is taken again, once, if it misses by a factor of 3.
_CHANGE, _MISS = 0.1, 3.0
# Guard: the second try is at most this many times as long as the first.
_LONGEST_RETRY = 100.0
# Chosen: a link rests on at least this many items, from at most that many probes.
_FEWEST_ITEMS, _MOST_PROBES = 12, 6
# Chosen: one token is a row's source if a probe there has this share of the effect of any other.
_NEARLY_ALL = 0.75
# Chosen: a block's form must explain this share of what a probe before it does to the stream.
_LEAST_BLOCK_FIT = 0.5


class Probes:
    """`links` holds those that the survey has accepted; a reader must be the head or among them."""

    def __init__(
        self, step: Step, probe: RowProber, layers: Mapping[str, Layer], outline: Outline
    ) -> None:
        self._step, self._probe, self._layers = step, probe, layers
        self._head_shape, self._samples = outline.head_shape, 0
        widest = max((self._tap(entry, "").features for entry in outline.earlier), default=1)
        self._limit = probe.network.positions(2 * widest)
        self.links: dict[str, Link] = {}
        self.main = ""  # the linear layer that may read next
        # By reader and placement. A probe leaves its own layer's input clean, so it serves as this.
        self._clean = {(HEAD, ""): trace(probe, outline.head_shape, [], self._limit)}
        self.has_items = bool(len(self._clean[HEAD, ""].items))

    def accept(self, name: str, link: Link) -> None:
        """Behind a block, the readers before it are needed no more."""
        self.links[name] = link
        if link.block:
            self._clean = {k: each for k, each in self._clean.items() if k[0] in (name, self.main)}

    def best_link(self, entry: Entry, reader: str, neighbour: Link | None) -> Link:
        """Layers of one stream share a placement and a scale, so only the first seeks them."""
        if neighbour is not None and neighbour.placement in entry.placements:
            rescaled = neighbour.block is not None and not neighbour.block.inner
            size = _CHANGE * entry.size if rescaled else neighbour.size
            return self._measured(entry, reader, neighbour.placement, size)
        tried: list[Link] = []
        for placement in reversed(entry.placements):
            tried.insert(0, self._measured(entry, reader, placement, _CHANGE * entry.size))
            if placement == "mean" and tried[0].fit < LEAST_FIT:
                break  # That probe moved the first and the last token too.
        strengths = [float(link.gains.abs().mean()) * (link.fit >= LEAST_FIT) for link in tried]
        return next(a for a, b in zip(tried, strengths) if b >= _NEARLY_ALL * max(strengths))

    def is_post_norm(self, entry: Entry, link: Link, before: Entry) -> bool | None:
        """The form of the entry's block, by a probe of a layer before it. None if neither fits."""
        name, block, placement = entry.layer.name, entry.block, link.placement
        assert block is not None
        taps = [Tap(before.layer, placement), self._tap(entry, placement)]
        clean, probed = self._clean[name, placement], self._probed(taps, link.reader, link.size)
        entering = Response.of(clean, probed, name, 1.0)
        leaving = Response.of(self._clean_of(link.reader), probed, link.reader, 1.0)
        records = clean.blocks[name].at(torch.isin(clean.items, probed.items).to(link.gains.device))
        key, fits = self._probe.space.key(noise.ROTATION), []
        for post_norm in False, True:
            crossing = Crossing(replace(block, post_norm=post_norm), entry.layer, self._layers)
            fits.append(links.block_fit(crossing, records, link.gains, entering, leaving, key))
        return fits[1] > fits[0] if max(fits) >= _LEAST_BLOCK_FIT else None

    def _measured(self, entry: Entry, reader: str, placement: str, size: float) -> Link:
        tap, size = self._tap(entry, placement), size or _CHANGE
        responses = [self._response(tap, reader, size)]
        change = responses[0].relative_change(size)
        if self._step.auto_eps and change and not _CHANGE / _MISS < change < _CHANGE * _MISS:
            size *= min(_CHANGE / change, _LONGEST_RETRY)
            responses = [self._response(tap, reader, size)]
        wanted = min(math.ceil(_FEWEST_ITEMS / max(len(responses[0].signs), 1)), _MOST_PROBES)
        responses += [self._response(tap, reader, size) for _ in range(wanted - 1)]
        return links.best_link(Response(*map(torch.cat, zip(*responses))), reader, placement, size)

    def _response(self, tap: Tap, reader: str, size: float) -> Response:
        probed = self._probed([tap], reader, size)
        if tap.layer.name == self.main or tap.crossing:
            self._clean[tap.layer.name, tap.placement] = probed
        return Response.of(self._clean_of(reader), probed, reader, self._step.sizes(size)[0])

    def _probed(self, taps: list[Tap], reader: str, size: float) -> Trace:
        """A pass that probes the first tap's layer."""
        if reader != HEAD:
            taps = [*taps, links.tap(self._layers, reader, self.links[reader])]
        self._samples += 1
        shift = Shift(taps[0].layer.name, self._step.sizes(size)[0], self._samples)
        return trace(self._probe, self._head_shape, taps, self._limit, shift)

    def _clean_of(self, reader: str) -> Trace:
        return self._clean[reader, self.links[reader].placement if reader != HEAD else ""]

    def _tap(self, entry: Entry, placement: str) -> Tap:
        crossing = Crossing(entry.block, entry.layer, self._layers) if entry.block else None
        return Tap(entry.layer, placement, crossing)
