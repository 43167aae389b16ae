"""Runs the closure with each item's layer outputs shifted, on one rank or many."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...ambient import without_autocast
from ...directions import noise
from ..closures import NEEDS_ROWS, as_row_losses
from ..probing import NonFiniteLoss, Prober
from .calls import Call, Reading, typical_size
from .items import Items, by_rows, is_reduced
from .kinds import Layer
from .shortcut import Shortcut
from .watching import OutsideUses, Padding, unfused

# The outputs of skipped modules may take this share of the model's bytes, and at least 4 MiB.
_SHORTCUT_SHARE, _LEAST_SHORTCUT = 0.06, 1 << 22


class Network:
    """The probed layers, and the modules around and beside them."""

    def __init__(self, model: nn.Module, layers: Sequence[Layer]) -> None:
        self.layers, probed = layers, {layer.module for layer in layers}
        modules = list(model.modules())
        self.around = [m for m in modules if m not in probed and probed & set(m.modules())]
        beside = (child for module in self.around for child in module.children())
        self.beside = [m for m in dict.fromkeys(beside) if not probed & set(m.modules())]
        for module in self.beside:  # A container is never called, but its members are.
            if isinstance(module, nn.ModuleList | nn.ModuleDict):
                self.beside += [child for child in module.children() if child not in self.beside]
        self.beside = [m for m in self.beside if m.state_dict()]
        self.embeddings = [
            m for m in modules if isinstance(m, nn.Embedding) and m.padding_idx is not None
        ]
        weights = sum(p.nbytes for p in model.parameters())
        self.room = max(int(_SHORTCUT_SHARE * weights), _LEAST_SHORTCUT)


class LayerProber(Prober):
    """Call `observe`, then `arrange`, then any of the others.

    What they take and return covers the items of all ranks, so that all decide alike.
    """

    network: Network
    calls: list[list[Call]]  # of each layer, in the clean pass
    clean: Tensor  # this rank's losses in that pass, as a matrix of rows
    items: Items
    base: Tensor  # each item's loss in that pass
    skipping = False

    def observe(self, readings: Sequence[Reading] | None, by_token: bool = False) -> set[str]:
        """The clean pass. With `readings` it keeps the layers' inputs.

        Without, it returns the layers whose parameters were used outside their calls.
        """
        network, outside = self.network, OutsideUses(self.network.layers)
        self.calls = [[] for _ in network.layers]
        self._padding = Padding(network.around, network.embeddings)
        self._shortcut = Shortcut(network.beside, network.room, self.space.accelerators)

        def run() -> Tensor:
            with ExitStack() as stack:
                self._padding.watch(stack)
                if readings is None:
                    outside.watch(stack)
                if self.options.common_random:
                    self._shortcut.record(stack)
                self._hook(stack, range(len(self.calls)), partial(self._note, readings, by_token))
                self.clean = by_rows(self._losses(stack), self.calls)
            if readings is None and is_reduced(self.clean, self.calls):
                raise ValueError(NEEDS_ROWS)
            return self.clean.new_tensor([[self.clean.sum(), self.clean.numel()]])

        total, count = self._gather(run).sum(0).tolist()
        self.centre_loss = self._checked(total / count)
        return outside.names

    def arrange(self, readings: Sequence[Reading], by_token: bool) -> None:
        """Settle what the items are."""

        def own_losses() -> Tensor:
            self.items = Items(self.calls, readings, self.clean, by_token)
            return self.items.losses(self.clean)

        self.base = self._gather(own_losses)
        self._start = self.ranks.start(self.items.count) if self.ranks else 0

    def inputs(self) -> list[Tensor]:
        """Each layer's features, one row an item. The calls give up their own."""
        like, found = self.space.zeros(0), []
        for index, layer in enumerate(self.network.layers):
            found.append(self._gather(partial(self.items.inputs, index, layer, like)))
            for call in self.calls[index]:
                call.inputs = call.pooled = None
        return found

    def patches(self) -> list[float]:
        """For each layer, how many patches a row's features sum; 1 if it is no convolution."""
        own = [math.prod(c[0].shape[1:]) if c and c[0].layer.convolves else 1 for c in self.calls]
        *sums, ranks = self.total([*map(float, own), 1.0])
        return [total / ranks for total in sums]

    def changes(self, shifts: Mapping[int, Tensor], end: int | None = None) -> Tensor:
        """Each item's change of loss when its row of `shifts[i]` is added to layer i's output.

        An `end` of 0 or 1 moves only each row's first or last token.
        """
        items, numbers = self.items, dict.fromkeys(shifts, 0)

        def shift(index: int, module: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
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
            return calls[number].shifted(output, grid.to(wide), items.readings[index])

        def run() -> Tensor:
            with ExitStack() as stack:
                if self.skipping:
                    self._shortcut.replay(stack)
                self._hook(stack, list(shifts), shift)
                losses = self._losses(stack)
            if losses.numel() != self.clean.numel():
                raise ValueError(_UNSTEADY.format("the closure returned"))
            return items.losses(losses.reshape(self.clean.shape))

        changes = self._gather(run) - self.base
        self._checked(self.centre() + float(changes.mean()))
        return changes.to(self.space.dtype)

    def shortcut_is_exact(self) -> bool:
        """Whether skipping modules leaves every loss as it was. One query, if any are skipped."""
        if not any(self.total([float(bool(self._shortcut))])):
            return False
        self.skipping, centre, losses = True, self.centre_loss, list(self.losses)
        try:
            return not self.changes({}).any()
        except Exception:
            # If it fails again, later modules may need a side effect. If not, it was the closure's.
            measuring, self.centre_loss = self.measuring, centre
            try:
                self.changes({})
            except Exception:
                self.measuring, self.centre_loss, self.losses = False, centre, losses
                return False
            self.measuring, self.centre_loss = measuring, None
            raise
        finally:
            self.skipping = False

    def total(self, numbers: list[float]) -> list[float]:
        """Elementwise sums over the ranks."""
        return self.ranks.total(numbers) if self.ranks else numbers

    def _hook(self, stack: ExitStack, indices: Sequence[int], hook: Callable[..., Any]) -> None:
        for index in indices:
            register = self.network.layers[index].module.register_forward_hook
            stack.enter_context(register(partial(hook, index), prepend=True, with_kwargs=True))

    def _note(
        self,
        readings: Sequence[Reading] | None,
        by_token: bool,
        index: int,
        module: nn.Module,
        args: Any,
        kwargs: Any,
        y: Tensor,
    ) -> None:
        self._shortcut.close()
        layer, x, calls = (
            self.network.layers[index],
            [*args, *kwargs.values()][0],
            self.calls[index],
        )
        shape = (y.shape[0], *y.shape[2:]) if layer.convolves else tuple(y.shape[:-1])
        key = noise.fold(noise.fold(self.space.key(noise.SELECTION), index), len(calls))
        key = noise.fold(key, self.ranks.rank if self.ranks else 0)
        with without_autocast(x.device):
            size, resolution = typical_size(x, y), torch.finfo(y.dtype).eps
            call = Call(layer, shape, self._padding.mask, key, size, resolution)
            calls.append(call)
            if readings is None:
                return
            rows = call.rows(readings[index])
            if rows is None or by_token:  # Only the losses will tell how to pool it.
                call.inputs = x.clone()
            else:
                call.pooled = call.pool(x, rows, readings[index])

    def _losses(self, stack: ExitStack) -> Tensor:
        stack.enter_context(unfused())
        losses = as_row_losses(self._call(self.closure, (), 1))
        if self.space.device.type == "mps":
            return self.sign * losses.float().to(self.space.device)
        return self.sign * losses.to(self.space.device).double()

    def _gather(self, measure: Callable[[], Tensor]) -> Tensor:
        self.measuring = True
        rows = self.ranks.gather(measure) if self.ranks else measure()
        self.measuring = False
        return rows

    def _checked(self, loss: float) -> float:
        self.losses.append(loss)
        if not math.isfinite(loss):
            self.centre_loss = None
            raise NonFiniteLoss
        return loss


_UNSTEADY = (
    "Within one step, {} other shapes than on the first call. The closure must run the same batch "
    "through the same layers each time; draw the batch outside it, and leave layers that get a "
    "varying share of the tokens out with layers=."
)
