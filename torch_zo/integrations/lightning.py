"""A mixin that makes a LightningModule's automatic optimization zeroth-order."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ..core.optimizer import ZerothOrderOptimizer
from ..core.wrappers import NO_SCALER
from ..measure.closures import join_rows
from ..optimizers.layer_harp import LayerHARP

__all__ = ["ZerothOrderMixin"]


class _NoLoss(Exception):
    """Every micro-batch of this step asked to be skipped."""


class ZerothOrderMixin:
    """List it first, and return a torch_zo optimizer from `configure_optimizers`:

        class Tuned(ZerothOrderMixin, MyLightningModule): ...

    `training_step` then runs once for each probe and micro-batch, without gradients. Only its
    first run on a batch logs. For `LayerHARP`, it returns a loss for each row or token.
    """

    trainer: Any
    training_step: Callable[..., Any]
    _zo_batches: tuple[Any, ...] = ()
    _zo_depth = 0
    _zo_replaying = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.optimizer_step is not ZerothOrderMixin.optimizer_step and any(
            base.__name__ == "LightningModule"
            for base in cls.__mro__[: cls.__mro__.index(ZerothOrderMixin)]
        ):
            raise TypeError(f"List ZerothOrderMixin first among the bases of {cls.__name__}.")
        if hasattr(cls, "training_step"):
            cls.training_step = _recording(cls.training_step)

    def backward(self, *args: Any, **kwargs: Any) -> None:
        """There is no backward pass."""

    def log(self, *args: Any, **kwargs: Any) -> None:
        """As in Lightning, but silent while a batch is measured again."""
        if not self._zo_replaying:
            super().log(*args, **kwargs)  # type: ignore[misc]

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """One step on the mean loss of the accumulated micro-batches."""
        opt = getattr(optimizer, "optimizer", optimizer)
        if not isinstance(opt, ZerothOrderOptimizer):
            raise TypeError(
                f"ZerothOrderMixin needs a torch_zo optimizer, not {type(opt).__name__}. "
                "Return one from configure_optimizers, or drop the mixin."
            )
        opt._adopt()
        strategy, first = self.trainer.strategy, True

        def closure() -> Any:
            nonlocal first
            losses = [self._zo_replay(*batch) for batch in self._zo_batches]
            if first:  # Lightning's own closure runs, logs and records the newest micro-batch.
                first = False
                with getattr(strategy, "block_backward_sync", contextlib.nullcontext)():
                    optimizer_closure()
                losses += [batch[2] for batch in self._zo_batches[len(losses) :]]
            if not losses:
                raise _NoLoss
            if isinstance(opt, LayerHARP):
                return join_rows(losses)
            return losses[0] if len(losses) == 1 else sum(losses) / len(losses)

        try:
            with contextlib.suppress(_NoLoss):
                opt.step(closure)
        finally:
            self._zo_batches = ()

    def _zo_replay(self, args: Any, kwargs: Any, _: Any) -> Any:
        self._zo_replaying = True
        try:
            with self.trainer.precision_plugin.train_step_context():
                loss = _loss_of(self.training_step(*args, **kwargs))
        finally:
            self._zo_replaying = False
        # A batch that is skipped at one probe and not at another cannot be differenced.
        return torch.nan if loss is None else loss


def _loss_of(output: Any) -> Any:
    return output.get("loss") if isinstance(output, Mapping) else output


def _recording(training_step: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(training_step)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        attached = self._trainer is not None and self.automatic_optimization
        if self._zo_depth or self._zo_replaying or not attached:
            return training_step(self, *args, **kwargs)
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            raise ValueError(NO_SCALER)
        self._zo_depth += 1
        try:
            with torch.no_grad():
                output = training_step(self, *args, **kwargs)
        finally:
            self._zo_depth -= 1
        if _loss_of(output) is not None:
            self._zo_batches += ((args, kwargs, _loss_of(output)),)
        return output

    return wrapped
