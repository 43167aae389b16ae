"""One call of the closure that yields, for each item, the error at the head and layers' inputs.

An item is a row or token with a label and a weight other than zero.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...directions import noise
from ..calls import typical_size
from ..cross_entropy import IGNORED, Scored
from ..hooks import Padding
from ..rows import RowProber
from . import alignment
from .blocks import Records
from .captures import Capture, Recorder, Reservoir
from .errors import head_errors
from .head import Misfit, Multiplication, match
from .passes import Obstacle, Pass

# Keys beside the names of layers: of the head's input, of the items' own numbers, and of nothing.
HEAD, _ITEMS, _NO_LAYER = "(head)", "(items)", "(none)"
# Chosen: items are numbered from their rank times this.
_RANK_STRIDE = 1 << 40


class Shift(NamedTuple):
    """A probe: random signs times `size`, added to the outputs of the captured layer `name`."""

    name: str
    size: float
    sample: int = 0


class Trace(NamedTuple):
    """What one pass recorded.

    Tensors have a row for each item of all ranks, or for a sample if memory is short.
    """

    items: Tensor  # the items' numbers, which are the same in each pass of a step
    weights: Tensor
    residuals: Tensor  # ‖softmax − one-hot‖
    input_errors: Tensor  # the unweighted loss's gradient at the head's input
    output_errors: Tensor  # that gradient at the head's output, if it was asked for
    signs: Tensor  # the probe's signs, if there was a probe
    inputs: dict[str, Tensor]
    blocks: dict[str, Records]
    output_sizes: dict[str, float]

    def input_of(self, downstream: str) -> Tensor:
        """Return the input of the head, of a layer, or of the block that ends with that layer."""
        return (
            self.blocks[downstream].inputs if downstream in self.blocks else self.inputs[downstream]
        )


def trace(
    probe: RowProber,
    head_shape: tuple[int, ...],
    captures: Sequence[Capture],
    limit: int,
    shift: Shift | None = None,
    output_errors: bool = False,
) -> Trace | Obstacle:
    """Take one pass, and keep at most `limit` positions of each layer.

    A probed pass gives no errors.
    """
    tracing = _Tracing(probe, head_shape, captures, limit, shift, output_errors)
    with ExitStack() as stack:
        tracing.padding.watch(stack)
        for recorder in tracing.recorders.values():
            layer, _, crossing = recorder.capture
            tracing.watch(stack, layer, partial(tracing.note, recorder))
            if crossing:
                crossing.watch(stack, probe.network, partial(tracing.keep, recorder))
        obstacle = tracing.run(stack)
    return obstacle or tracing.result()


class _Tracing(Pass):
    def __init__(
        self,
        probe: RowProber,
        head_shape: tuple[int, ...],
        captures: Sequence[Capture],
        limit: int,
        shift: Shift | None,
        output_errors: bool,
    ) -> None:
        super().__init__(probe, head_shape)
        self._shift, self._output_errors = shift, output_errors
        self.padding = Padding(probe.network.around, probe.network.embeddings)
        phase = noise.uniform(probe.space.key(noise.SELECTION))
        self.recorders: dict[str, Recorder] = {}
        for capture in captures:
            whole = shift is None or shift.name == capture.layer.name
            self.recorders[capture.layer.name] = Recorder(
                capture, whole, self.padding, limit, phase
            )
        self._signs = Reservoir(limit, phase)
        self._sizes = dict.fromkeys(self.recorders, 0.0)
        # For each loss: what it knows of its items, and their numbers in each layer's reservoir.
        self._count, self._scores = 0, defaultdict[str, list[Tensor]](list)
        self._numbers: dict[str, list[Tensor]] = defaultdict(list)

    def note(self, recorder: Recorder, x: Tensor, y: Tensor) -> Tensor | None:
        layer, pooled = recorder.capture.layer, recorder.capture.alignment in alignment.POOLED
        if x.shape != (*y.shape[:-1], layer.fan_in) or (pooled and y.ndim != 3):
            self.misfit = f"layer {layer.name!r} has tensors of other shapes than before"
            return None
        recorder.keep_inputs(x)
        self._sizes[layer.name] = typical_size(x, y)
        if self._shift is None or self._shift.name != layer.name:
            return None
        key = noise.fold(self.probe.space.key(self._shift.sample), self._signs.seen)
        key = noise.fold(key, self.probe.rank)
        count = len(y) if pooled else y.shape[:-1].numel()
        signs = noise.values(key, 0, count * y.shape[-1], None, y.device).view(count, -1)
        self._signs.add(signs)
        shift, shares = self._shift.size * signs, recorder.shares(y)
        if shares is None:
            return (y + shift.view(y.shape)).to(y.dtype)
        return y.addcmul(shift.unsqueeze(1), (shares.unsqueeze(-1) > 0).to(shift)).to(y.dtype)

    def keep(
        self, recorder: Recorder, field: str, make: Callable[..., Tensor], parts: list[Tensor]
    ) -> None:
        with self._own_work(parts[0].device):
            recorder.keep(field, make, parts)

    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        if not scored.labels.ndim:
            raise Misfit("the logits have no rows")
        head, at = products[-1], ((scored.labels != IGNORED) & (scored.weights != 0)).nonzero()
        if not (len(at) and scored.losses.isfinite().all()):
            return
        parts = [each.inputs.reshape(-1, head.weight.shape[1]).to(at.device) for each in products]
        inputs = torch.cat(parts) if len(parts) > 1 else parts[0]
        rows, curve = match(head, inputs, scored.logits, at.unbind(1))
        if self.misfit:
            raise Misfit(self.misfit)
        heads = [tuple(each.inputs.shape[:-1]) for each in products]
        numbers = {
            name: recorder.sources(self.shapes[name], heads)[rows.cpu()]
            for name, recorder in self.recorders.items()
        }
        numbers[_ITEMS], self._count = self._count + torch.arange(len(at)), self._count + len(at)
        kept = self._kept(numbers)
        for name, each in numbers.items():
            self._numbers[name].append(each[kept])
        where = at[kept.to(at.device)].unbind(1)
        found = {"weights": scored.weights[where], HEAD: inputs[rows[kept.to(at.device)]]}
        if self._shift is None:
            found |= head_errors(scored, where, head, curve, self._output_errors)._asdict()
        for key, values in found.items():
            self._scores[key].append(values)

    def result(self) -> Trace:
        probe, dtype = self.probe, self.probe.space.dtype
        numbers = {name: torch.cat(parts) for name, parts in self._numbers.items()}
        numbers.setdefault(_ITEMS, torch.arange(0))
        kept = self._kept(numbers)  # A later micro-batch may have displaced some.
        numbers = {name: each[kept] for name, each in numbers.items()}

        def scores(key: str) -> Tensor:
            parts = self._scores.pop(key, None)
            rows = torch.cat(parts)[kept.to(parts[0].device)] if parts else None
            return probe.gather_rows(rows).to(dtype)

        def taken(reservoir: Reservoir, name: str) -> Tensor:
            return probe.gather_rows(reservoir.take(numbers[name]) if name in numbers else None)

        inputs, blocks = {HEAD: scores(HEAD)}, {}
        for name, recorder in self.recorders.items():
            fields = {field: taken(each, name) for field, each in recorder.fields.items()}
            if "inputs" in fields:
                inputs[name] = fields["inputs"]
            if "entrance" in fields:
                blocks[name] = Records(fields["entrance"], fields.get("slopes", torch.empty(0)))
        return Trace(
            items=probe.gather(lambda: numbers[_ITEMS] + probe.rank * _RANK_STRIDE),
            weights=scores("weights").flatten(),
            residuals=scores("residuals").flatten(),
            input_errors=scores("inputs"),
            output_errors=scores("outputs"),
            signs=taken(self._signs, self._shift.name if self._shift else _NO_LAYER).to(dtype),
            inputs=inputs,
            blocks=blocks,
            output_sizes=dict(zip(self._sizes, probe.mean([*self._sizes.values()]))),
        )

    def _kept(self, numbers: Mapping[str, Tensor]) -> Tensor:
        """Return a mask of the items that every recorder has kept."""
        kept = torch.ones(len(numbers[_ITEMS]), dtype=torch.bool)
        for name in numbers.keys() & self.recorders.keys():
            kept &= self.recorders[name].has(numbers[name])
        return kept
