"""A call of the closure that watches layers, matrix products and `cross_entropy`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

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


class _Finished(BaseException):
    """Leaves the closure once a pass has all that it needs. `except Exception` lets it through."""


class Pass(ABC):
    """One watched call of the closure.

    A subclass takes note of the layers' calls and of the losses. The closure may run several
    micro-batches, each of which is one or more forward passes followed by their losses.

    With a number of `calls`, the closure is left as soon as each watched layer has had that many.
    """

    def __init__(
        self, probe: RowProber, head_shape: tuple[int, ...] | None, calls: int | None = None
    ) -> None:
        self.probe, self.misfit = probe, ""
        self.losses: list[Tensor] = []
        self.has_context = False  # True once a layer has had rows long enough to show attention
        self._head_shape, self._spent, self._calls, self._awaited = head_shape, False, calls, 0

    def run(self, stack: ExitStack) -> Obstacle | None:
        """Call the closure with the hooks of `stack`. If any rank meets an obstacle, all do."""
        stack.callback(delattr, self, "_products")  # A cycle would keep tensors alive.
        self._products = Multiplications(self._head_shape, self.begin_batch)
        if self._calls is None:
            stack.enter_context(self._products)
            self.probe.mean_loss(partial(self.probe.row_losses, stack, self._listen))
            if not self.probe.returns_cross_entropy():
                return OTHER_LOSS
        else:
            self.probe.gather(partial(self._run_partly, stack))
        self.begin_batch()
        with self.own_work(self.probe.space.device):
            self.finish()
        if any(self.probe.total([float(bool(self.misfit))])):
            return Obstacle(self.misfit or "another rank's pass has another form")
        return None

    def watch(self, stack: ExitStack, layer: Layer, note: Hook) -> None:
        """Pass the layer's calls to `note`."""
        layer.expose(stack)
        layer.watch(stack, self._counted(note))

    def watch_input(
        self, stack: ExitStack, layer: Layer, note: Callable[[Tensor], Tensor | None]
    ) -> None:
        """Pass the input of the layer and its adapters to `note`, which may return another."""
        counted = self._counted(note)

        def hook(module: nn.Module, args: Any, kwargs: Any) -> Any:
            if (x := counted([*args, *kwargs.values()][0])) is None:
                return None
            return ((x, *args[1:]), kwargs) if args else (args, kwargs | {next(iter(kwargs)): x})

        layer.expose(stack)
        module = self.probe.network.adapted(layer)
        stack.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))

    @abstractmethod
    def score(self, scored: Scored, products: list[Multiplication]) -> None:
        """Take note of a loss, whose logits come from these products."""

    def end_batch(self) -> None:  # noqa: B027
        """Take note that a micro-batch has had all its losses."""

    def finish(self) -> None:  # noqa: B027
        """Take note that the closure has ended. It may raise `Misfit`."""

    def begin_batch(self) -> None:
        """End the earlier micro-batch, if the model is running again after a loss."""
        if self._spent:
            self._spent = False
            with self.own_work(self.probe.space.device):
                self.end_batch()
            self._products.kept.clear()

    @contextmanager
    def own_work(self, device: torch.device) -> Iterator[None]:
        """Within this block nothing is watched or autocast, and a `Misfit` is kept for later."""
        try:
            self._products.paused = True
            with without_autocast(device), torch.no_grad():
                yield
        except Misfit as misfit:  # The closure must run to its end all the same.
            self.misfit = self.misfit or str(misfit)
        finally:
            self._products.paused = False

    def _counted(self, note: Callable[..., Tensor | None]) -> Callable[..., Tensor | None]:
        self._awaited += self._calls or 0

        def hook(*tensors: Tensor) -> Tensor | None:
            self.begin_batch()
            self._awaited, result, y = self._awaited - 1, None, tensors[-1]
            self.has_context |= y.ndim > 2 and y.shape[1] > 2
            with self.own_work(y.device):
                result = note(*tensors)
            if not self._awaited:
                raise _Finished
            return result

        return hook

    def _run_partly(self, stack: ExitStack) -> Tensor:
        with suppress(_Finished):
            self.probe.row_losses(stack)
        return self.probe.space.zeros(0)

    def _listen(self, scored: Scored) -> None:
        with self.own_work(scored.logits.device):
            self.score(scored, products_of(self._products.kept, scored.logits.shape[-1]))
        self.losses.append(scored.losses)
        self._spent = True
