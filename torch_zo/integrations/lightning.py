"""A mixin that makes a LightningModule's optimization zeroth-order."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ..core.handle import Handle
from ..core.optimizer import ZerothOrderOptimizer
from ..core.probing.closures import join_rows
from ..core.wrappers import NO_SCALER
from ..optimizers.layer_harp import LayerHARP
from ._replays import Arguments

__all__ = ["ZerothOrderMixin"]
_NEED_BACKWARD = {"DeepSpeedStrategy", "FSDPStrategy"}


class _NoLoss(Exception):
    """Every micro-batch of this step asked to be skipped."""


class ZerothOrderMixin:
    """List it first, and return a torch_zo optimizer from `configure_optimizers`:

        class Tuned(ZerothOrderMixin, MyLightningModule): ...

    `training_step` then runs once for each probe and micro-batch, without gradients. Only its
    first run on a batch logs. For `LayerHARP`, it returns a loss for each row or token.

    Under manual optimization, call `step(closure=...)` yourself; other optimizers work as usual.
    """

    trainer: Any
    automatic_optimization: bool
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
        """Runs only for the other optimizers of manual optimization."""
        others = not all(isinstance(o, ZerothOrderOptimizer) for o in self.trainer.optimizers)
        if others and not self.automatic_optimization and torch.is_grad_enabled():
            super().backward(*args, **kwargs)  # type: ignore[misc]

    def log(self, *args: Any, **kwargs: Any) -> None:
        """As in Lightning, but silent while a batch is measured again."""
        if not self._zo_replaying:
            super().log(*args, **kwargs)  # type: ignore[misc]

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """Take one step on the mean loss of the accumulated micro-batches."""
        opt = getattr(optimizer, "optimizer", optimizer)
        if not isinstance(opt, ZerothOrderOptimizer):
            raise TypeError(
                f"ZerothOrderMixin needs a torch_zo optimizer, not {type(opt).__name__}. "
                "Return one from configure_optimizers, or drop the mixin."
            )
        _join(self.trainer)
        strategy, first = self.trainer.strategy, True

        def closure() -> Any:
            nonlocal first
            losses = [self._zo_replay(arguments) for arguments, _ in self._zo_batches]
            if first:  # Lightning's own closure runs, logs and records the newest micro-batch.
                first = False
                with getattr(strategy, "block_backward_sync", contextlib.nullcontext)():
                    optimizer_closure()
                losses += [loss for _, loss in self._zo_batches[len(losses) :]]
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

    def _zo_replay(self, arguments: Arguments) -> Any:
        args, kwargs = arguments.again()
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


def _join(trainer: Any) -> None:
    """Refuse what cannot work, and put our optimizers in step with the other processes."""
    ours = [opt for opt in trainer.optimizers if isinstance(opt, ZerothOrderOptimizer)]
    if ours and getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(NO_SCALER)
    if {kind.__name__ for kind in type(trainer.strategy).__mro__} & _NEED_BACKWARD:
        raise ValueError(
            "Lightning's DeepSpeed and FSDP strategies need a backward pass. Use strategy='ddp', "
            "or fully_shard in a loop of your own; see docs/distributed.md."
        )
    for opt in ours:
        Handle(opt).join_framework()


def _recording(training_step: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(training_step)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._zo_depth or self._zo_replaying or self._trainer is None:
            return training_step(self, *args, **kwargs)
        if not self.automatic_optimization:
            _join(self.trainer)
            return training_step(self, *args, **kwargs)
        arguments = Arguments(args, kwargs)
        self._zo_depth += 1
        try:
            with torch.no_grad():
                output = training_step(self, *arguments.first[0], **arguments.first[1])
        finally:
            self._zo_depth -= 1
        if _loss_of(output) is not None:
            self._zo_batches += ((arguments, _loss_of(output)),)
        return output

    return wrapped
