"""Calls a closure that returns a loss for each row or token, on one rank or many."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..core.probing.buffers import update_buffers_once
from ..core.probing.closures import as_row_losses
from ..core.probing.prober import NonFiniteLoss, Prober
from .cross_entropy import IGNORED, Scored, TorchLosses, listening
from .hooks import hide_norms, unfused
from .network import Network

Result = TypeVar("Result")


class RowProber(Prober):
    """Calls a closure that returns a loss for each row or token. Both estimators use it."""

    network: Network
    classes = 0  # the number of classes in the latest `cross_entropy`
    # True if torch's own cross-entropy counts as ours. That ends as soon as ours is called.
    hears_torch = False
    no_errors = False  # True if a guided step found that no tuned layer affects the losses
    _scored = False  # True if the latest call returned what `cross_entropy` gave
    _weight = 0.0  # the sum of the sizes of that call's weights, over the labels that count
    _level: float | None = None

    @property
    def level(self) -> float:
        """The loss. For a cross-entropy it is the weighted mean over the labels that count."""
        return self.loss if self._level is None else self._level

    def is_flat(self, previous: float | None) -> bool:
        return self.no_errors or super().is_flat(previous)

    def attach(self, network: Network) -> None:
        """Set the network, before any call.

        Its running statistics then move once, in the step's first pass.
        """
        self.network, self.rank = network, self.ranks.rank if self.ranks else 0
        if training := [norm for norm in network.norms if norm.training]:
            assert callable(self.closure)
            self.closure = update_buffers_once(nn.ModuleList(training), self.closure)

    def stop_hearing_torch(self) -> None:
        """Treat torch's cross-entropy as any other loss, in this step's `level` too."""
        if self.hears_torch:
            self.hears_torch, self._level = False, None

    def row_losses(
        self, stack: ExitStack, listener: Callable[[Scored], None] | None = None
    ) -> Tensor:
        """Call the closure on this rank, within `stack`.

        `listener` hears of each `cross_entropy`.
        """
        heard: list[Tensor] = []
        self._weight = 0.0

        def listen(scored: Scored) -> None:
            self.classes = scored.logits.shape[-1]
            heard.append(scored.losses[scored.losses != 0])
            self._weight += float((scored.weights.abs() * (scored.labels != IGNORED)).sum())
            if listener is not None:
                listener(scored)

        def listen_to_ours(scored: Scored) -> None:
            if self.hears_torch:
                self.hears_torch, self._weight = False, 0.0
                heard.clear()
            listen(scored)

        stack.enter_context(unfused())
        stack.enter_context(listening(listen_to_ours))
        if self.hears_torch:
            stack.enter_context(
                TorchLosses(lambda each: listen(each) if self.hears_torch else None)
            )
        hide_norms(stack, self.network.doras)
        for layer in self.network.layers:
            layer.expose(stack)
        losses = as_row_losses(self._call(self.closure, (), 1))
        given = [each.to(losses) for each in heard]
        self._scored = bool(given) and torch.equal(torch.cat(given), losses[losses != 0])
        if self.space.device.type == "mps":
            return self.sign * losses.float().to(self.space.device)
        return self.sign * losses.to(self.space.device).double()

    def mean_loss(self, run: Callable[[], Tensor]) -> float:
        """Return the mean over all ranks of the losses that `run` measures.

        A step's first is clean.
        """

        def sums() -> Tensor:
            losses = run()
            weight = self._weight if self._scored else losses.numel()
            return losses.new_tensor([[losses.sum(), losses.numel(), weight]])

        total, count, weight = self.gather(sums).sum(0).tolist()
        loss = self._checked(total / count)
        if self.centre_loss is None and weight:
            self._level = total / weight
        self.centre_loss = loss if self.centre_loss is None else self.centre_loss
        return loss

    def unless_it_keeps_failing(self, run: Callable[[], Result]) -> Result | None:
        """Return what a pass with skipped modules gives, or None if it fails twice.

        Later modules may then need a side effect. A single failure is the closure's, and is raised.
        """
        centre, losses = self.centre_loss, list(self.losses)
        try:
            return run()
        except Exception:
            measuring, self.centre_loss = self.measuring, centre
            try:
                run()
            except Exception:
                self.measuring, self.centre_loss, self.losses = False, centre, losses
                return None
            self.measuring, self.centre_loss = measuring, None
            raise

    def returns_cross_entropy(self) -> bool:
        """True if the latest call returned just what `cross_entropy` gave, on every rank."""
        return not any(self.total([float(not self._scored)]))

    def total(self, numbers: list[float]) -> list[float]:
        """Return elementwise sums over the ranks."""
        return self.ranks.total(numbers) if self.ranks else numbers

    def mean(self, numbers: list[float]) -> list[float]:
        """Return elementwise means over the ranks."""
        *sums, ranks = self.total([*numbers, 1.0])
        return [each / ranks for each in sums]

    def gather(self, measure: Callable[[], Tensor]) -> Tensor:
        """Return the rows that `measure` returns on each rank, in the order of the ranks."""
        self.measuring = True
        rows = self.ranks.gather(measure) if self.ranks else measure()
        self.measuring = False
        return rows

    def gather_rows(self, rows: Tensor | None) -> Tensor:
        """Concatenate a matrix or vector from each rank that has one.

        It keeps its dtype on a single rank.
        """
        if self.ranks is None:
            return self.space.zeros(0, 0) if rows is None else rows.to(self.space.device)
        rows = None if rows is None else rows.unsqueeze(1) if rows.ndim == 1 else rows
        widths, holders = self.total([0.0, 0.0] if rows is None else [rows.shape[1], 1.0])
        own = self.space.zeros(0, int(widths / max(holders, 1))) if rows is None else rows
        return self.gather(lambda: own.to(self.space.device, self.space.dtype))

    def _checked(self, loss: float) -> float:
        self.losses.append(loss)
        if not math.isfinite(loss):
            self.centre_loss = None
            raise NonFiniteLoss
        return loss
