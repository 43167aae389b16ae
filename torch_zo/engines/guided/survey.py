"""Finds the layers that guided steps can tune, by probing from the head backwards.

The head is the first *reader*. Every earlier layer whose width fits is probed. If several reach the
reader channel by channel, they write to a residual stream, and the search ends. If not, the layer
just before becomes the reader, as BERT's pooler does, or each layer of a plain MLP in turn.
"""

import math
from collections.abc import Collection, Mapping

import torch

from ...measure.guided.head import Misfit
from ...measure.guided.outline import Entry, outline
from ...measure.guided.tracing import HEAD, Shift, Tap, trace
from ...measure.layers.kinds import Linear
from ...measure.layers.rows import RowProber
from ...measure.step import Step
from ..layers.picking import family
from . import links
from .links import LEAST_FIT, Response
from .state import Guide, Link

# Chosen: a probe should change the reader's input by a tenth, which outweighs the rounding of 8-bit
# activations and is still nearly linear. It is taken again, once, if it misses by a factor of 3.
_CHANGE, _MISS = 0.1, 3.0
# Guard: the second try is at most this many times as long as the first.
_LONGEST_RETRY = 100.0
# Chosen: a link rests on at least this many items, from at most that many probes.
_FEWEST_ITEMS, _MOST_PROBES = 12, 6
# Chosen: the search for one reader's layers ends after so many links, or so many failures.
_MOST_LINKS, _MOST_FAILURES = 12, 10
# Chosen: one token is a row's source if a probe there has this share of the effect of any other.
_NEARLY_ALL = 0.75


class Survey:
    """One step's search. `layers` are all linear ones, and those with parameters may be tuned."""

    def __init__(self, step: Step, probe: RowProber, layers: Mapping[str, Linear]) -> None:
        self._step, self._probe = step, probe
        self._outline = outline(probe, list(layers.values()))
        self._entries = {entry.layer.name: entry for entry in self._outline.earlier}
        widest = max((entry.layer.fan_in for entry in self._outline.earlier), default=1)
        self._limit = probe.network.positions(2 * widest)
        self._links: dict[str, Link] = {}
        self._clean = {(HEAD, ""): trace(probe, self._outline.head_shape, [], self._limit)}
        self._samples, self._main = 0, ""  # probes so far, and the layer that may read next

    @property
    def has_items(self) -> bool:
        """False if no label of this batch counts, so that there is nothing to measure."""
        return bool(len(self._clean[HEAD, ""].items))

    def guide(self) -> Guide:
        """What it finds, or a Misfit if that is nothing to tune."""
        has_stream = self._search()
        for name in list(self._links):
            self._link_feeders(name)
        tuned = [name for name in self._links if self._entries[name].layer.params]
        head = self._outline.head
        own = [head.name] if head is not None and head.params else []
        if not tuned + own:
            raise Misfit("no trainable linear layer reaches the head channel by channel")
        needed = leading_to(self._links, tuned)
        return Guide(
            self._outline.head_shape,
            next(iter(own), None),
            needed,
            (*own, *tuned),
            has_stream,
            {},
            {},
        )

    def _search(self) -> bool:
        """Link what can be linked. True if there is a residual stream."""
        reader, width, earlier = HEAD, self._outline.head_shape[1], self._outline.earlier
        while any(entry.layer.params for entry in earlier):
            fitting = [entry for entry in earlier if entry.layer.width == width]
            if not fitting:
                break
            # The second half of an adapter runs beside the layer that carries most of the error.
            main = next((each for each in fitting if each.feeder is None), fitting[0])
            self._main = main.layer.name
            found = self._link_all([e for e in fitting if e.layer.params or e is main], reader)
            if any(fitting.index(self._entries[name]) > fitting.index(main) for name in found):
                return True
            if self._main not in found or main.layer.matrix() is None:
                break
            reader, width = self._main, main.layer.fan_in
            earlier = earlier[earlier.index(main) + 1 :]
        return False

    def _link_all(self, entries: list[Entry], reader: str) -> list[str]:
        """A layer is passed over once a later one in the same place of its block has failed."""
        found, failed = list[str](), set[tuple[str, int]]()
        for entry in entries:
            if len(found) >= _MOST_LINKS or len(failed) >= _MOST_FAILURES:
                break
            if family(entry.layer) in failed:
                continue
            link = self._best_link(entry, reader, self._links[found[-1]] if found else None)
            if link.fit * links.fits(self._links)[reader] >= LEAST_FIT:
                self._links[entry.layer.name] = link
                found.append(entry.layer.name)
                if entry.layer.name == self._main and link.activation != "identity":
                    break  # No stream passes through an activation.
            else:
                failed.add(family(entry.layer))
        return found

    def _best_link(self, entry: Entry, reader: str, neighbour: Link | None) -> Link:
        """Layers of one stream share a placement and a scale, so only the first seeks them."""
        if neighbour is not None and neighbour.placement in entry.placements:
            return self._measured(entry, reader, neighbour.placement, neighbour.size)
        tried: list[Link] = []
        for placement in reversed(entry.placements):
            tried.insert(0, self._measured(entry, reader, placement, _CHANGE * entry.size))
            if placement == "mean" and tried[0].fit < LEAST_FIT:
                break  # That probe moved the first and the last token too.
        strengths = [float(link.gains.abs().mean()) * (link.fit >= LEAST_FIT) for link in tried]
        return next(a for a, b in zip(tried, strengths) if b >= _NEARLY_ALL * max(strengths))

    def _measured(self, entry: Entry, reader: str, placement: str, size: float) -> Link:
        tap, size = Tap(entry.layer, placement), size or _CHANGE
        responses = [self._response(tap, reader, size)]
        change = responses[0].relative_change(size)
        if self._step.auto_eps and change and not _CHANGE / _MISS < change < _CHANGE * _MISS:
            size *= min(_CHANGE / change, _LONGEST_RETRY)
            responses = [self._response(tap, reader, size)]
        wanted = min(math.ceil(_FEWEST_ITEMS / max(len(responses[0].signs), 1)), _MOST_PROBES)
        responses += [self._response(tap, reader, size) for _ in range(wanted - 1)]
        return links.best_link(Response(*map(torch.cat, zip(*responses))), reader, placement, size)

    def _response(self, tap: Tap, reader: str, size: float) -> Response:
        name, size = tap.layer.name, self._step.sizes(size)[0]
        taps = [tap]
        if reader != HEAD:
            taps.append(Tap(self._entries[reader].layer, self._links[reader].placement))
        self._samples += 1
        shift = Shift(name, size, self._samples)
        probed = trace(self._probe, self._outline.head_shape, taps, self._limit, shift)
        if name == self._main:  # A probe leaves its own layer's input clean.
            self._clean[name, tap.placement] = probed
        placement = self._links[reader].placement if reader != HEAD else ""
        return Response.of(self._clean[reader, placement], probed, reader, size)

    def _link_feeders(self, name: str) -> None:
        """A layer whose output is another's input has an exact link."""
        entry = self._entries[name]
        feeder = self._entries.get(entry.feeder or "")
        if feeder and feeder.layer.name not in self._links and entry.layer.matrix() is not None:
            gains, placement = (
                self._probe.space.zeros(feeder.layer.width) + 1,
                self._links[name].placement,
            )
            self._links[feeder.layer.name] = Link(name, placement, "identity", gains, 1.0, 0.0)


def leading_to(known: Mapping[str, Link], tuned: Collection[str]) -> dict[str, Link]:
    """The links of those layers, and of the readers between them and the head."""
    needed = set(tuned)
    for name in reversed(list(known)):
        if name in needed:
            needed.add(known[name].reader)
    return {name: link for name, link in known.items() if name in needed}
