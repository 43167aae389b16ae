"""Finds the layers that guided steps can tune, by probing from the head backwards.

The head is the first *reader*. Every earlier layer whose width fits is probed. If several reach the
reader channel by channel, they write to a residual stream. Each norm or feed-forward block on that
stream becomes the reader in turn, so that a link spans little more than one attention layer.

With no stream, the layer just before becomes the reader, as BERT's pooler does, or each layer of a
plain MLP in turn.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from ...core.step import Step
from ..kinds import Layer, Linear
from ..picking import family
from ..rows import RowProber
from .head import Misfit
from .links import LEAST_FIT, fits
from .outline import Entry, outline
from .probes import Probes
from .state import Guide, Link
from .tracing import HEAD

# Chosen: the search for one reader's layers ends after so many links, or so many failures.
_MOST_LINKS, _MOST_FAILURES = 12, 10
# Chosen: the most feed-forward blocks to cross. Each takes time, and room for its slopes.
_MOST_BLOCKS = 10


class Survey:
    """One step's search among linear layers and norms. Those with parameters may be tuned."""

    def __init__(self, step: Step, probe: RowProber, layers: Mapping[str, Layer]) -> None:
        self._space, self._outline = probe.space, outline(probe, [*layers.values()])
        self._entries = {entry.layer.name: entry for entry in self._outline.earlier}
        self._probes = Probes(step, probe, layers, self._outline)
        self._links = self._probes.links
        self._post_norm: dict[tuple[str, int], bool | None] = {}  # by family; None if no block

    @property
    def has_items(self) -> bool:
        """False if no label of this batch counts, so that there is nothing to measure."""
        return self._probes.has_items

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
        needed, shape = leading_to(self._links, tuned), self._outline.head_shape
        return Guide(shape, next(iter(own), None), needed, (*own, *tuned), has_stream, {}, {})

    def _search(self) -> bool:
        """Link what can be linked. True if there is a residual stream."""
        reader, width, earlier = HEAD, self._outline.head_shape[1], self._outline.earlier
        while any(entry.layer.params for entry in earlier):
            fitting = [entry for entry in earlier if entry.layer.width == width]
            linear = [entry for entry in fitting if isinstance(entry.layer, Linear)]
            if not linear:
                break
            # The second half of an adapter runs beside the layer that carries most of the error.
            main = next((each for each in linear if each.feeder is None), linear[0])
            self._probes.main = main.layer.name
            self._walk(fitting, reader)
            if any(each.layer.name in self._links for each in linear[linear.index(main) + 1 :]):
                return True
            link = self._links.get(main.layer.name)
            if link is None or link.block or not _is_dense(main.layer):
                break
            reader, width = main.layer.name, main.layer.fan_in
            earlier = earlier[earlier.index(main) + 1 :]
        return False

    def _walk(self, entries: list[Entry], reader: str) -> None:
        """Along one stream. After a layer fails, those in its place in other blocks are skipped."""
        neighbour, failures, found, crossed = None, 0, 0, 0
        while entries and found < _MOST_LINKS and failures < _MOST_FAILURES:
            entry, *entries = entries
            name, is_linear = entry.layer.name, isinstance(entry.layer, Linear)
            if entry.block and is_linear and crossed == _MOST_BLOCKS:
                break
            # Unless the blocks are post-norm, only the last norm lies on the stream.
            on_stream = is_linear or neighbour is None or any(self._post_norm.values())
            leads_on = entry.block and any(each.layer.params for each in entries)
            if not (on_stream and (entry.layer.params or leads_on or name == self._probes.main)):
                continue
            if (link := self._link(entry, reader, neighbour, entries)) is None:
                entries = [each for each in entries if family(each.layer) != family(entry.layer)]
                failures += 1
                continue
            self._probes.accept(name, link)
            neighbour, found = link, found + 1
            if name == self._probes.main and link.activation != "identity":
                break  # No stream passes through an activation.
            if link.block:
                reader, found, crossed = name, 0, crossed + is_linear
                entries = _before_block(entry, entries)

    def _link(
        self, entry: Entry, reader: str, neighbour: Link | None, earlier: list[Entry]
    ) -> Link | None:
        """With the block that ends there, if a probe confirms it. None if the fit is too poor."""
        kind, before = family(entry.layer), _before_block(entry, earlier)
        if isinstance(entry.layer, Linear) and (not before or self._post_norm.get(kind, 0) is None):
            entry = entry._replace(block=None)
        link = self._probes.best_link(entry, reader, neighbour)
        if link.fit * fits(self._links)[reader] < LEAST_FIT:
            return None
        if entry.block is None or not entry.block.inner:
            return replace(link, block=entry.block)
        if kind not in self._post_norm:
            # The block before is sure to reach this one. Attention may run beside it, as in GPT-J.
            probed = next((each for each in before if family(each.layer) == kind), before[0])
            plain = link.activation == "identity" and link.placement in probed.placements
            form = self._probes.is_post_norm(entry, link, probed) if plain else None
            self._post_norm[kind] = form
        if (post_norm := self._post_norm[kind]) is None:
            return self._link(entry, reader, neighbour, earlier)
        return replace(link, block=replace(entry.block, post_norm=post_norm))

    def _link_feeders(self, name: str) -> None:
        """A layer whose output is another's input has an exact link."""
        entry, link = self._entries[name], self._links[name]
        feeder = self._entries.get(entry.feeder or "")
        if feeder and feeder.layer.name not in self._links and _is_dense(entry.layer):
            gains = self._space.zeros(feeder.layer.width) + 1
            self._links[feeder.layer.name] = Link(name, link.placement, "identity", gains, 1.0, 0.0)


def _before_block(entry: Entry, earlier: list[Entry]) -> list[Entry]:
    """Those that are not part of the block that ends with the entry."""
    inside = {entry.block.norm, *entry.block.inner} if entry.block else set()
    return [each for each in earlier if each.layer.name not in inside]


def _is_dense(layer: Layer) -> bool:
    return isinstance(layer, Linear) and layer.matrix() is not None


def leading_to(known: Mapping[str, Link], tuned: Collection[str]) -> dict[str, Link]:
    """The links of those layers, and of the readers between them and the head."""
    needed = set(tuned)
    for name in reversed(list(known)):
        if name in needed:
            needed.add(known[name].reader)
    readers = {known[name].reader for name in needed - {HEAD}}
    return {
        name: link if name in readers else replace(link, block=None)
        for name, link in known.items()
        if name in needed
    }
