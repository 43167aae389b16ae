"""Runs the closure with each item's layer outputs shifted, on one rank or many."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...ambient import without_autocast
from ...core.probing.closures import NEEDS_ROWS
from ...directions import noise
from .. import clipping
from ..calls import Call, Pooling, typical_size
from ..hooks import Padding
from ..rows import RowProber
from ..shortcut import Shortcut
from .items import ProbedItems, by_rows, can_be_tokens, is_reduced, places
from .misuse import OutsideUses, watch_generate


class LayerProber(RowProber):
    """Measures each item's loss with the layers' outputs shifted.

    Call `observe`, then `arrange`, then any of the others.

    What they take and return covers the items of all ranks, so that all decide alike.
    """

    calls: list[list[Call]]  # each layer's calls in the clean pass
    clean: Tensor  # this rank's losses in that pass, as a matrix of rows
    items: ProbedItems
    base: Tensor  # each item's loss in that pass, clipped as its changes are
    ceiling = 0.0  # the ceiling on those losses, from earlier steps
    idle: Collection[int] = ()  # the layers to leave out
    skipping = False
    generates = False  # True if the closure was seen to call a model's `generate`

    def observe(self, poolings: Sequence[Pooling] | None, by_token: bool = False) -> None:
        """Take the clean pass. With `poolings` it keeps the layers' inputs.

        Without, it notes the layers whose parameters were used `outside` their calls.
        """
        network, outside = self.network, OutsideUses(self.network.layers)
        self.calls = [[] for _ in network.layers]
        self._dropped, self._copied = set[int](), set[int]()
        self._padding = Padding(network.around, network.embeddings)
        self._shortcut = Shortcut(network.beside, network.capacity, self.space.accelerators)

        def run() -> Tensor:
            with ExitStack() as stack:
                self._padding.watch(stack)
                if poolings is None:
                    outside.watch(stack)
                    watch_generate(stack, network.model, partial(setattr, self, "generates", True))
                if self.options.common_random:
                    self._shortcut.record(stack)
                self._hook(stack, range(len(self.calls)), partial(self._note, poolings, by_token))
                self.clean = by_rows(self.row_losses(stack), self.calls)
            if poolings is None and is_reduced(self.clean, self.calls):
                raise ValueError(NEEDS_ROWS)
            return self.clean

        self.centre_loss = self.mean_loss(run)
        self.outside = outside.names

    def forget(self) -> None:
        """Free what the clean pass kept."""
        self.calls = [[] for _ in self.network.layers]
        self._shortcut = Shortcut((), 0, [])

    def arrange(self, poolings: Sequence[Pooling], by_token: bool) -> None:
        """Decide whether the items are rows or tokens, and match them to the layers' calls."""
        self._drop_misfits(poolings, by_token)

        def own_losses() -> Tensor:
            self.items = ProbedItems(self.calls, poolings, self.clean, by_token)
            return self.items.losses(self.clean)

        self.base = self._unclipped = self.gather(own_losses)
        self._clips, self.next_ceiling = clipping.under_ceiling(self.base.abs(), self.ceiling)
        self.base = self.base * self._clips
        self._start = self.ranks.start(self.items.count) if self.ranks else 0

    def inputs(self) -> list[Tensor]:
        """Return each layer's features, with one row an item. The calls then free their own."""
        like, found = self.space.zeros(0), []
        for index, layer in enumerate(self.network.layers):
            features = self.gather(partial(self.items.inputs, index, layer, like))
            found.append(clipping.tamed(features)[0])
            for call in self.calls[index]:
                call.inputs = call.pooled = None
        return found

    def patches(self) -> list[float]:
        """Return, for each layer, the number of positions that one row's features sum over."""
        signed = [each.uneven and self.items.tokens is None for each in self.items.poolings]
        own = [
            calls[0].count // at[0].rows
            if calls and (calls[0].layer.channels_first or signs)
            else 1
            for calls, at, signs in zip(self.calls, self.items.places, signed)
        ]
        return self.mean([*map(float, own)])

    def changes(self, shifts: Mapping[int, Tensor], end: int | None = None) -> Tensor:
        """Return each item's change of loss when `shifts[i]` is added to layer i's output.

        An `end` of 0 or 1 moves only each row's first or last token.
        """
        items, numbers = self.items, dict.fromkeys(shifts, 0)

        def shift(index: int, _: Tensor, output: Tensor) -> Tensor:
            if index in self._copied and len(output) == 1:
                return output
            number, calls = numbers[index], self.calls[index]
            numbers[index] += 1
            if (
                number >= len(calls)
                or output.numel() != calls[number].count * shifts[index].shape[1]
            ):
                raise ValueError(_UNSTEADY.format(f"layer {self.network.layers[index].name!r} saw"))
            grid = items.grid(index, number, shifts[index][self._start :][: items.count])
            if end is not None:
                grid = grid * calls[number].ends(len(grid), grid.device)[end].unsqueeze(-1)
            wide = torch.promote_types(output.dtype, torch.float32)
            return calls[number].shifted(output, grid.to(wide), items.poolings[index])

        def run() -> Tensor:
            with ExitStack() as stack:
                if self.skipping:
                    self._shortcut.replay(stack)
                self._hook(stack, [i for i in shifts if i not in self._dropped], shift)
                losses = self.row_losses(stack)
            if losses.numel() != self.clean.numel():
                raise ValueError(_UNSTEADY.format("the closure returned"))
            return items.losses(losses.reshape(self.clean.shape))

        changes = self.gather(run) - self._unclipped
        self._checked(self.centre() + float(changes.mean()))
        return (changes * self._clips).to(self.space.dtype)

    def shortcut_is_exact(self) -> bool:
        """True if skipping modules leaves every loss as it was. One query, if any are skipped."""
        if not any(self.total([float(bool(self._shortcut))])):
            return False
        self.skipping = True
        try:
            changes = self.unless_it_keeps_failing(lambda: self.changes({}))
            return changes is not None and not changes.any()
        finally:
            self.skipping = False

    def _drop_misfits(self, poolings: Sequence[Pooling], by_token: bool) -> None:
        """Leave out idle layers, and secondary ones whose calls lack the batch's rows or tokens.

        An embedding of positions, for one, is often called once for all rows. If that call is
        copied to each row, the copy stands for it.
        """
        layers, rows, misfits = self.network.layers, len(self.clean), [*self.idle]
        by_token &= any(layer.primary for layer in layers) and self.clean.shape[1] > 1
        for index in [index for index, layer in enumerate(layers) if not layer.primary]:
            calls, pooling = self.calls[index], poolings[index]
            copies = [call for call in calls if call.shape[:1] != (1,)]
            if copies and places(calls, pooling, rows) is None:
                calls = self.calls[index] = copies
                self._copied.add(index)
            found = places(calls, pooling, rows)
            if found is None or (by_token and not can_be_tokens(calls, found, self.clean)):
                misfits.append(index)
        if len(set(misfits)) < len(layers):
            self._dropped.update(misfits)
            self.calls = [[] if i in misfits else calls for i, calls in enumerate(self.calls)]

    def _hook(self, stack: ExitStack, indices: Sequence[int], hook: Callable[..., Any]) -> None:
        for index in indices:
            self.network.layers[index].watch(stack, partial(hook, index))

    def _note(
        self,
        poolings: Sequence[Pooling] | None,
        by_token: bool,
        index: int,
        x: Tensor,
        y: Tensor,
    ) -> None:
        self._shortcut.close()
        layer, calls = self.network.layers[index], self.calls[index]
        if y.shape[1 if layer.channels_first else -1] != layer.width and not layer.primary:
            self._dropped.add(index)  # Its channels lie on another axis than its kind's.
            return
        shape = (y.shape[0], *y.shape[2:]) if layer.channels_first else tuple(y.shape[:-1])
        key = noise.fold(noise.fold(self.space.key(noise.SELECTION), index), len(calls))
        key = noise.fold(key, self.rank)
        with without_autocast(x.device):
            size, resolution = float(typical_size(x, y)), torch.finfo(y.dtype).eps
            call = Call(layer, shape, self._padding.mask, key, size, resolution)
            calls.append(call)
            if poolings is None:
                return
            rows = call.rows(poolings[index])
            if rows is None or by_token:  # Only the losses will tell how to pool it.
                call.inputs = layer.read(x).clone()
            else:
                call.pooled = layer.columns(*call.pool(layer.read(x), rows, poolings[index]))


_UNSTEADY = (
    "Within one step, {} other shapes than on the first call. The closure must run the same batch "
    "through the same layers each time; draw the batch outside it, and leave layers that get a "
    "varying share of the tokens out with layers=."
)
