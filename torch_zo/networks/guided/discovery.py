"""Finds the layers that guided steps can tune, by probing from the head backwards.

The search starts with the head as the downstream layer, and probes every earlier layer whose width
fits. If several reach it channel by channel, they write to a residual stream. Each norm or
feed-forward block on that stream then becomes the downstream layer in turn, so that one Jacobian
spans little more than one attention layer. An attention that runs beside a block, as in GPT-J,
joins the stream after it, and so shares that block's downstream layer.

A convolution counts if the head reads its mean over the image. It is then a linear layer on the
mean of its patches.

With no stream, the search goes on from the layer just before, such as BERT's pooler, or from each
layer of a plain MLP in turn.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from ... import checks
from ...core.step import Step
from ..kinds import Layer, Linear, Matrix
from ..picking import WIDEST, family
from ..rows import RowProber
from .alignment import POOLED
from .attention import search
from .attention.balance import POLICY_SHARE, Balance
from .attention.queries import query_weights
from .attention.roles import Finder
from .attention.search import is_dense, may_end_attention
from .jacobians import LEAST_FIT, fits
from .outline import Entry, Outline, outline
from .passes import Obstacle
from .probes import Probes
from .state import Attention, Guide, Jacobian
from .tracing import HEAD

# Chosen: the search behind one downstream layer ends after this many Jacobians, or failures.
_MOST_JACOBIANS, _MOST_FAILURES = 12, 16
# Chosen: the most feed-forward blocks to cross. Each takes time, and memory for its slopes.
_MOST_BLOCKS = 10
# Chosen: the most vectors that a head may join, such as the first token, the mean and the maximum.
_MOST_COPIES = 3

_NO_QUERIES = (
    "LayerHARP finds no queries of attention among the layers that it may tune. The model can "
    "learn a style, but will hardly learn to copy from its prompt. For that, leave the queries "
    "trainable, or use a model with attention."
)


def discover(step: Step, probe: RowProber, layers: Mapping[str, Layer]) -> Guide | Obstacle | None:
    """Search these linear layers and norms. Return None if the batch has no label to measure."""
    found = outline(probe, [*layers.values()])
    if isinstance(found, Obstacle):
        return found
    probes = Probes(step, probe, layers, found)
    return _Search(step, probe, found, probes).guide() if probes.has_items else probes.obstacle


class _Search:
    """One walk from the head toward the input. Layers that have parameters may be tuned."""

    def __init__(self, step: Step, probe: RowProber, outline: Outline, probes: Probes) -> None:
        self._step, self._probe, self._outline, self._probes = step, probe, outline, probes
        self._jacobians = probes.jacobians
        self._entries = {entry.layer.name: entry for entry in outline.earlier}
        self._post_norm: dict[tuple[str, int], bool | None] = {}  # by family; None if no block
        self._beside: set[tuple[str, int]] = set()  # the families that run beside a block

    def guide(self) -> Guide | Obstacle:
        has_stream = self._search()
        if self._probes.obstacle:
            return self._probes.obstacle
        head, shape, known = self._outline.head, self._outline.head_shape, self._jacobians
        own = head.name if head is not None and head.params else None
        classifies = own is not None and any(each.alignment in POOLED for each in known.values())
        finder = partial(Finder, self._step, self._probe, self._probes.layers)
        earlier = self._outline.earlier
        attentions = search.attentions(earlier, known, finder, classifies) if has_stream else {}
        if attentions is None and self._outline.has_context and shape[0] > WIDEST:
            checks.warn(_NO_QUERIES)
        attentions = attentions or {}
        for name in list(known):
            self._add_feeder(name)
        tuned = [name for name in known if self._entries[name].layer.params]
        needed = leading_to(known, [*tuned, *(each.output for each in attentions.values())])
        inside = [t.layer for name, each in attentions.items() for t in each.targets(name).values()]
        if not (names := (*dict.fromkeys([*([] if own is None else [own]), *tuned, *inside]),)):
            return Obstacle("no trainable linear layer reaches the head channel by channel")
        balance = Balance(classifies=classifies)
        if tuned and not classifies:  # Otherwise the queries keep their full share, with no trials.
            attentions = {name: self._with_start(name, each) for name, each in attentions.items()}
            balance = balance if self._step.comparable else Balance(POLICY_SHARE)
        return replace(
            Guide(shape, own, needed, names, has_stream, {}, {}, attentions),
            balance=balance if attentions else None,
            provisional=has_stream and not self._outline.has_context,
        )

    def _with_start(self, name: str, attention: Attention) -> Attention:
        width = self._entries[attention.output].layer.fan_in
        start = query_weights(self._entries[name].layer, attention.parts, width)
        return replace(attention, start=start.to(self._step.space.device))

    def _search(self) -> bool:
        """Measure every Jacobian that fits well enough.

        Returns True if there is a residual stream.
        """
        downstream, width, earlier = HEAD, self._outline.head_shape[1], self._outline.earlier
        if _side_by_side(earlier, width):
            width = earlier[0].layer.width
        while any(entry.layer.params for entry in earlier):
            fitting = [entry for entry in earlier if entry.layer.width == width]
            linear = [entry for entry in fitting if isinstance(entry.layer, Matrix)]
            if not linear:
                break
            # The second half of an adapter runs beside the layer that carries most of the error.
            main = next((each for each in linear if each.feeder is None), linear[0])
            self._probes.main = main.layer.name
            self._walk(fitting, downstream)
            if any(each.layer.name in self._jacobians for each in linear[linear.index(main) + 1 :]):
                return True
            jacobian = self._jacobians.get(main.layer.name)
            if jacobian is None or jacobian.block or not is_dense(main.layer):
                break
            downstream, width = main.layer.name, main.layer.fan_in
            earlier = earlier[earlier.index(main) + 1 :]
        return False

    def _walk(self, entries: list[Entry], downstream: str) -> None:
        """Walk back along one stream.

        After a layer fails, those in its place in other blocks are skipped.
        """
        neighbour, failures, found, crossed = None, 0, 0, 0
        while entries and found < _MOST_JACOBIANS and failures < _MOST_FAILURES:
            entry, *entries = entries
            earlier = self._outline.earlier[self._outline.earlier.index(entry) + 1 :]
            name, is_linear = entry.layer.name, isinstance(entry.layer, Matrix)
            if entry.block and is_linear and crossed == _MOST_BLOCKS:
                break
            # Unless the blocks are post-norm, only the last norm lies on the stream.
            on_stream = is_linear or neighbour is None or any(self._post_norm.values())
            passable = entry.block or may_end_attention(entry)
            leads_on = passable and any(each.layer.params for each in earlier)
            if not (on_stream and (entry.layer.params or leads_on or name == self._probes.main)):
                continue
            if (jacobian := self._jacobian(entry, downstream, neighbour, entries)) is None:
                entries = [each for each in entries if family(each.layer) != family(entry.layer)]
                failures += 1
                continue
            self._probes.accept(name, jacobian)
            neighbour, found = jacobian, found + 1
            bent = jacobian.activation != "identity" and not entry.layer.channels_first
            if name == self._probes.main and bent:
                break  # Only in a ResNet does a stream pass through an activation.
            if jacobian.block:
                downstream, found, crossed = name, 0, crossed + is_linear
                entries = _before_block(entry, entries)

    def _jacobian(
        self, entry: Entry, downstream: str, neighbour: Jacobian | None, earlier: list[Entry]
    ) -> Jacobian | None:
        """Measure the entry's Jacobian, with the block that ends there if a probe confirms that.

        Returns None if the fit is too poor.
        """
        kind, before = family(entry.layer), _before_block(entry, earlier)
        whole = downstream != HEAD or entry.layer.width == self._outline.head_shape[1]
        if not whole and isinstance(entry.layer, Matrix):
            return None
        if isinstance(entry.layer, Linear) and (not before or self._post_norm.get(kind, 0) is None):
            entry = entry._replace(block=None)
        jacobian = self._measured(entry, downstream, neighbour)
        if not jacobian or jacobian.fit * fits(self._jacobians)[jacobian.downstream] < LEAST_FIT:
            return None
        if entry.block is None or not entry.block.inner:
            return replace(jacobian, block=entry.block)
        if kind not in self._post_norm:
            # The block before is sure to reach this one, whereas attention may run beside it.
            probed = next((each for each in before if family(each.layer) == kind), before[0])
            plain = jacobian.activation == "identity" and jacobian.alignment in probed.alignments
            form = self._probes.is_post_norm(entry, jacobian, probed) if plain else None
            self._post_norm[kind] = form
        if (post_norm := self._post_norm[kind]) is None:
            return self._jacobian(entry, downstream, neighbour, earlier)
        return replace(jacobian, block=replace(entry.block, post_norm=post_norm))

    def _measured(
        self, entry: Entry, downstream: str, neighbour: Jacobian | None
    ) -> Jacobian | None:
        """Measure the Jacobian to a block's input, or past that block if it has no effect there."""
        after, kind = self._jacobians.get(downstream), family(entry.layer)
        if after is None or after.block is None or not after.block.inner or entry.block:
            return self._probes.best_jacobian(entry, downstream, neighbour)
        if kind not in self._beside:
            jacobian = self._probes.best_jacobian(entry, downstream, neighbour)
            if jacobian is None or jacobian.gains.any():
                return jacobian
            self._beside.add(kind)
        return self._probes.best_jacobian(entry, after.downstream, neighbour)

    def _add_feeder(self, name: str) -> None:
        """Add the exact Jacobian of a layer that feeds this one directly, as in a LoRA pair."""
        entry, jacobian = self._entries[name], self._jacobians[name]
        feeder = self._entries.get(entry.feeder or "")
        if feeder and feeder.layer.name not in self._jacobians and is_dense(entry.layer):
            gains = self._step.space.zeros(feeder.layer.width) + 1
            self._jacobians[feeder.layer.name] = Jacobian(
                name, jacobian.alignment, "identity", gains, 1.0, 0.0
            )


def _side_by_side(earlier: list[Entry], width: int) -> bool:
    """True if the head may join several poolings of the last norm's outputs, as in DINOv2."""
    if not earlier or isinstance(earlier[0].layer, Matrix):
        return False
    return width in (count * earlier[0].layer.width for count in range(2, _MOST_COPIES + 1))


def _before_block(entry: Entry, earlier: list[Entry]) -> list[Entry]:
    """Return the earlier entries that are not part of the block that ends with `entry`."""
    inside = {entry.block.norm, *entry.block.inner} if entry.block else set()
    return [each for each in earlier if each.layer.name not in inside]


def leading_to(known: Mapping[str, Jacobian], tuned: Collection[str]) -> dict[str, Jacobian]:
    """Return the Jacobians of the tuned layers, and of the layers between those and the head."""
    needed = set(tuned)
    for name in reversed(list(known)):
        if name in needed:
            needed.add(known[name].downstream)
    downstream = {known[name].downstream for name in needed - {HEAD}}
    return {
        name: jacobian if name in downstream else replace(jacobian, block=None)
        for name, jacobian in known.items()
        if name in needed
    }
