"""A pass that records layers' inputs, and one that does so again at known items, with a probe."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..calls import typical_size
from ..cross_entropy import Scored
from ..hooks import Padding
from ..rows import RowProber
from .blocks import Records
from .captures import Capture, Recorder
from .head import Misfit, Multiplication
from .items import Items
from .passes import Pass

# Stands for the head among the names of layers.
HEAD = "(head)"
# Chosen: a probe should change what it watches by a tenth, which outweighs the rounding of 8-bit
# activations and is still nearly linear.
CHANGE = 0.1
# Tensors with a row for each of a rank's items, by the name of their layer and of their field.
Table = dict[tuple[str, str], Tensor]


class Trace(NamedTuple):
    """What a pass recorded, by layer. Tensors have a row for each item of all ranks."""

    inputs: dict[str, Tensor]
    blocks: dict[str, Records]
    signs: dict[str, Tensor]  # what a probe added to a layer's outputs, over the probe's size
    errors: dict[str, Tensor]  # of attention's queries
    changes: dict[str, Tensor]  # how far their probes moved attention's output, and its size
    output_sizes: dict[str, float]

    @classmethod
    def of(cls, probe: RowProber, table: Table, sizes: Mapping[str, Tensor]) -> "Trace":
        """Gather the ranks' tables, which must have the same keys."""
        fields: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for name, field in sorted(table):
            fields[field][name] = probe.gather_rows(table[name, field])
        blocks = {
            name: Records(entrance, fields["slopes"].get(name, torch.empty(0)))
            for name, entrance in fields["entrance"].items()
        }
        own = [sizes[name].to(probe.space.device) for name in sorted(sizes)]
        means = dict(zip(sorted(sizes), probe.mean(torch.stack(own).tolist()))) if own else {}
        probed = fields["signs"], fields["errors"], fields["changes"]
        return cls(fields["inputs"], blocks, *probed, means)

    def input_of(self, downstream: str) -> Tensor:
        """Return the input of the head, of a layer, or of the block that ends with that layer."""
        return (
            self.blocks[downstream].inputs if downstream in self.blocks else self.inputs[downstream]
        )


class Recording(Pass):
    """A pass with a `Recorder` for each capture."""

    def __init__(self, probe: RowProber, head_shape: tuple[int, ...], calls: int | None) -> None:
        super().__init__(probe, head_shape, calls)
        self.padding = Padding(probe.network.around, probe.network.embeddings)
        self.recorders: dict[str, Recorder] = {}
        self.sizes: dict[str, Tensor] = {}  # the typical size of each tuned layer's outputs

    def record(self, stack: ExitStack, recorders: Sequence[Recorder]) -> None:
        """Feed these recorders until `stack` closes."""
        self.padding.watch(stack)
        for recorder in recorders:
            capture = recorder.capture
            self.recorders[capture.layer.name] = recorder
            self.watch(stack, capture.layer, partial(self._note, capture))
            if capture.crossing:
                keep = partial(self._note_block, capture.layer.name)
                capture.crossing.watch(stack, self.probe.network, keep)

    def keep(
        self, name: str, field: str, make: Callable[..., Tensor] | None, parts: list[Tensor]
    ) -> None:
        """Hand tensors to a layer's recorder."""
        self.recorders[name].keep(field, make, parts)

    def taken(self, items: Items) -> Table:
        """Empty the recorders."""
        fields = {name: recorder.take(items) for name, recorder in self.recorders.items()}
        return {(name, key): rows for name, own in fields.items() for key, rows in own.items()}

    def _note(self, capture: Capture, x: Tensor, y: Tensor) -> None:
        layer = capture.layer
        if layer.params and layer.name not in self.sizes:
            self.sizes[layer.name] = typical_size(x, y)
        if layer.channels_first:  # The mean patch stands for all, as a row's only token.
            shares = torch.full_like(y[:, 0], 1 / y.shape[2:].numel(), dtype=self.probe.space.dtype)
            x = layer.sums(x, shares).unsqueeze(1)
        elif x.shape != (*y.shape[:-1], layer.fan_in):
            raise Misfit(f"layer {layer.name!r} has tensors of other shapes than before")
        self.keep(layer.name, "inputs", None, [x])

    def _note_block(
        self, name: str, field: str, make: Callable[..., Tensor], parts: list[Tensor]
    ) -> None:
        self.begin_batch()
        with self.own_work(parts[0].device):
            self.keep(name, field, make, parts)


class Probe(ABC):
    """A change to some layers' outputs, for one pass."""

    @abstractmethod
    def watch(self, stack: ExitStack, repeating: "Repeating") -> None:
        """Add its hooks to the pass. They put what they measure into `repeating.measured`."""


class Repeating(Recording):
    """A later pass of a step, which records only the `items`.

    It stops at the last layer that it watches, unless it must reach the head.
    """

    def __init__(
        self, probe: RowProber, head_shape: tuple[int, ...], items: Items, to_head: bool
    ) -> None:
        super().__init__(probe, head_shape, None if to_head else len(items.heads))
        self.items, self.table = items, Table()
        self.measured: dict[tuple[str, str], list[Tensor]] = {}  # with one tensor for each call
        self._latest: list[Multiplication] = []
        if to_head:
            self.measured[HEAD, "inputs"] = []

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        self._latest = products

    def end_batch(self) -> None:
        products, self._latest, found = self._latest, [], self.measured[HEAD, "inputs"]
        for inputs in (product.inputs for product in products):
            if len(found) == len(self.items.heads):
                raise Misfit("the closure ran more batches than in the step's first pass")
            at = self.items.positions(len(found), "tail", tuple(inputs.shape[:-1]))
            found.append(inputs.reshape(-1, inputs.shape[-1])[at.to(inputs.device)])

    def finish(self) -> None:
        if any(len(calls) != len(self.items.heads) for calls in self.measured.values()):
            raise Misfit("the closure ran fewer batches than in the step's first pass")
        self.table = self.taken(self.items)
        self.table |= {key: torch.cat(self.measured.pop(key)) for key in list(self.measured)}
