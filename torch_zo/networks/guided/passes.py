"""A call of the closure that watches layers, matrix products and `cross_entropy`."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...ambient import without_autocast
from ..cross_entropy import Scored
from ..kinds import Hook, Layer
from ..rows import RowProber
from .head import Misfit, Multiplication, Multiplications, products_of


class Obstacle(NamedTuple):
    """Why a pass does not have the form that guided steps need."""

    reason: str


# Unlike the others, this one may be gone at the very next step.
OTHER_LOSS = Obstacle("the closure does not return the result of torch_zo.cross_entropy")


class Pass(ABC):
    """One watched call of the closure.

    A subclass takes note of the layers' calls and of the losses.
    """

    def __init__(self, probe: RowProber, head_shape: tuple[int, ...] | None) -> None:
        self.probe, self.misfit = probe, ""
        self.shapes: dict[str, list[tuple[int, ...]]] = defaultdict(list)  # since the last loss
        self._head_shape, self._spent = head_shape, False

    def run(self, stack: ExitStack) -> Obstacle | None:
        """Call the closure with the hooks of `stack`. If any rank meets an obstacle, all do."""
        stack.callback(delattr, self, "_products")  # A cycle would keep tensors alive.
        self._products = stack.enter_context(Multiplications(self._head_shape, self._begin_batch))
        self.probe.mean_loss(partial(self.probe.row_losses, stack, self._listen))
        if not self.probe.returns_cross_entropy():
            return OTHER_LOSS
        if any(self.probe.total([float(bool(self.misfit))])):
            return Obstacle(self.misfit or "another rank's pass has another form")
        return None

    def watch(self, stack: ExitStack, layer: Layer, note: Hook) -> None:
        """Pass the layer's calls to `note`."""

        def hook(x: Tensor, y: Tensor) -> Tensor | None:
            self._begin_batch()
            self.shapes[layer.name].append(tuple(y.shape[:-1]))
            with self._own_work(y.device):
                return note(x, y)

        layer.expose(stack)
        layer.watch(stack, hook)

    @abstractmethod
    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        """Take note of a loss, whose logits come from these micro-batches."""

    def _listen(self, scored: Scored) -> None:
        with self._own_work(scored.logits.device):
            try:
                self.score(scored, products_of(self._products.kept, scored.logits.shape[-1]))
            except Misfit as misfit:  # The closure must run to its end all the same.
                self.misfit = str(misfit)
        self._spent = True

    def _begin_batch(self) -> None:
        """Drop what was noted of an earlier batch, if the model is running again after a loss."""
        if self._spent:
            self._products.kept.clear()
            self.shapes.clear()
        self._spent = False

    @contextmanager
    def _own_work(self, device: torch.device) -> Iterator[None]:
        try:
            self._products.paused = True
            with without_autocast(device), torch.no_grad():
                yield
        finally:
            self._products.paused = False
