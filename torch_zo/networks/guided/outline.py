"""A first pass, which lists the head, and the layers and blocks that ran before it."""

import itertools
import weakref
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..calls import typical_size
from ..cross_entropy import Scored
from ..kinds import Layer, Linear, Matrix
from ..rows import RowProber
from . import alignment
from .blocks import Block
from .head import Multiplication
from .passes import Obstacle, Pass
from .recognition import Recognizer

_ALIGNMENTS = *alignment.POSITIONAL, *alignment.POOLED


class Entry(NamedTuple):
    """A layer that runs once for each product of the head."""

    layer: Layer  # a linear layer or a norm
    alignments: tuple[str, ...]  # the alignments that the layer's shapes allow
    size: float  # the size of a typical output
    feeder: str | None  # the layer whose output is its input, as with LoRA's two halves
    block: Block | None  # the block that ends with this layer, if any


class Outline(NamedTuple):
    """The head, and the layers that ran before it. `earlier` has the latest layer first."""

    head_shape: tuple[int, ...]
    head: Linear | None  # the head, if it is one of the layers and the logits are all its outputs
    earlier: list[Entry]
    has_context: bool  # see `Pass`


def outline(probe: RowProber, layers: Sequence[Layer]) -> Outline | Obstacle:
    """Take one pass to list the head and the earlier layers.

    Ranks keep only what holds on all of them.
    """
    outlining = _Outlining(probe, layers)
    with ExitStack() as stack:
        for layer in layers:
            outlining.watch(stack, layer, partial(outlining.note, layer))
            module, hook = probe.network.adapted(layer), partial(outlining.recognize, layer)
            stack.enter_context(module.register_forward_hook(hook, with_kwargs=True))
        if obstacle := outlining.run(stack):
            return obstacle
    names = [layer.name for layer in layers]
    blocks = _agreed(probe, names, outlining.recognizer.blocks)
    orders = probe.mean([float(outlining.order.get(name, 0)) for name in names])
    sizes = probe.mean([outlining.sizes.get(name, 0.0) for name in names])
    pairs = list(itertools.product(names, _ALIGNMENTS))
    refusals = probe.total([float(each not in outlining.alignments[name]) for name, each in pairs])
    barred, earlier = set(itertools.compress(pairs, refusals)), []
    for _, layer, size in sorted(zip(orders, layers, sizes), key=lambda each: -each[0]):
        allowed = tuple(each for each in _ALIGNMENTS if (layer.name, each) not in barred)
        feeder, block = outlining.feeders.get(layer.name), blocks.get(layer.name)
        if allowed and layer is not outlining.head and (block or isinstance(layer, Matrix)):
            earlier.append(Entry(layer, allowed, size, feeder, block))
    head = outlining.head if outlining.whole else None
    has_context = any(probe.total([float(outlining.has_context)]))
    return Outline(outlining.head_shape, head, earlier, has_context)


def _agreed(probe: RowProber, names: list[str], blocks: dict[str, Block]) -> dict[str, Block]:
    """Return the blocks that every rank has found in the same form."""
    codes = [float(zlib.crc32(repr(blocks.get(name)).encode()) >> 18) for name in names]
    gaps = probe.total([abs(own - mean) for own, mean in zip(codes, probe.mean(codes))])
    return {name: blocks[name] for name, gap in zip(names, gaps) if name in blocks and gap < 0.5}


class _Outlining(Pass):
    def __init__(self, probe: RowProber, layers: Sequence[Layer]) -> None:
        super().__init__(probe, None)
        self.recognizer = Recognizer()
        self.head: Linear | None = None
        self.head_shape: tuple[int, ...] = ()
        self.whole = False
        self.alignments = {layer.name: set(_ALIGNMENTS) for layer in layers}
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the latest call in this micro-batch
        self.order: dict[str, int] = {}
        self.sizes: dict[str, float] = {}
        self.feeders: dict[str, str] = {}
        self._layers = layers
        self._latest: tuple[str, Callable[[], Tensor | None]] = "", lambda: None
        self._sum = 0.0  # the sum of that output

    def note(self, layer: Layer, x: Tensor, y: Tensor) -> None:
        # An activation may have changed the latest output in place.
        if isinstance(layer, Linear) and x is self._latest[1]() and float(x.sum()) == self._sum:
            self.feeders[layer.name] = self._latest[0]
        self.order.setdefault(layer.name, len(self.order))
        self.shapes[layer.name] = tuple(y.shape[:-1])
        if layer.channels_first:
            self.alignments[layer.name] &= {"mean"} if y.shape[1] == layer.width else set()
            self.shapes[layer.name] = len(y), max(y.shape[2:].numel(), 2)
        elif x.shape != (*y.shape[:-1], layer.fan_in):
            self.alignments[layer.name].clear()
        self.sizes[layer.name] = float(typical_size(x if isinstance(layer, Matrix) else y, y))
        if isinstance(layer, Linear):
            self._latest, self._sum = (layer.name, weakref.ref(y)), float(y.sum())

    def recognize(self, layer: Layer, module: nn.Module, args: Any, kwargs: Any, y: Any) -> None:
        if isinstance(y, Tensor) and not layer.channels_first:
            with self.own_work(y.device):
                self.recognizer.note(layer, [*args, *kwargs.values()][0], y)

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        head = products[-1]
        self.head_shape, self.whole = tuple(head.weight.shape), head.classes is None
        for layer in self._layers:
            shape = self.shapes.get(layer.name)
            if shape is not None and isinstance(layer, Linear) and _is_product_of(layer, head):
                self.head = layer
            fitting = (
                () if shape is None else alignment.possible(shape, tuple(head.inputs.shape[:-1]))
            )
            self.alignments[layer.name] &= set(fitting)

    def end_batch(self) -> None:
        self.shapes.clear()


def _is_product_of(layer: Linear, head: Multiplication) -> bool:
    matrix = layer.matrix()
    if matrix is None or matrix.shape != head.weight.shape:
        return False
    # A pruned or weight-normed matrix is made anew at each call.
    return matrix.data_ptr() == head.weight.data_ptr() or torch.equal(matrix, head.weight)
