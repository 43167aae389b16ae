"""A `transformers.Trainer` that takes zeroth-order steps."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from ..core.optimizer import ZerothOrderOptimizer
from ..core.wrappers import NO_SCALER
from ..optimizers.harp import HARP

__all__ = ["ZerothOrderTrainer"]


class ZerothOrderTrainer(Trainer):
    """`Trainer`, with no backward pass.

    Give it an optimizer in either of Trainer's ways, `optimizers=(opt, None)` or
    `optimizer_cls_and_kwargs=(zo.ZOSGD, {})`; with neither it uses `HARP`. The optimizer's own
    `lr` applies, not `args.learning_rate`, and the scheduler scales it.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.args.fp16 or self.accelerator.scaler is not None:
            raise ValueError(NO_SCALER)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise ValueError(
                "Trainer's DeepSpeed and FSDP modes need a backward pass. Call fully_shard and "
                "opt.step(closure) in a loop of your own; see docs/distributed.md."
            )
        if self.optimizer is None:
            self.optimizer_cls_and_kwargs: Any = self.optimizer_cls_and_kwargs or (HARP, {})
        else:
            self._zeroth_order()
        # The filter would log the running mean in place of a NaN.
        self.args.logging_nan_inf_filter = False
        self._micro_batches: list[Any] = []

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        super().create_optimizer(*args, **kwargs)
        self._zeroth_order()._adopt()
        return self.optimizer

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        """Collect micro-batches, and take the step on the last one of each accumulation."""
        model.train()
        batches, self._micro_batches = [*self._micro_batches, self._prepare_inputs(inputs)], []
        if not self.accelerator.sync_gradients:
            self._micro_batches = batches
            return torch.zeros((), device=self.args.device)
        summed = getattr(self, "loss_is_scaled_for_ga", None)
        if summed is None:
            counted = self.model_accepts_loss_kwargs and num_items_in_batch is not None
            summed = counted or self.compute_loss_func is not None

        def loss(batch: Any) -> Tensor:
            # compute_loss may pop the labels, so each probe gets a mapping of its own.
            value = self.compute_loss(model, dict(batch), num_items_in_batch=num_items_in_batch)
            return value.float().mean()

        def closure() -> Any:
            with self.compute_loss_context_manager():
                return sum(map(loss, batches)) / (1 if summed else len(batches))

        opt = self._zeroth_order()
        skipped = opt.skipped
        self.optimizer.step(closure)
        self._ignore_next_step()
        return torch.tensor(opt.last_loss if opt.skipped == skipped else math.nan).to(
            self.args.device
        )

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._micro_batches = []
        return super().train(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Report queries in place of the gradient norm."""
        if logs.pop("grad_norm", None) is not None:
            logs["queries"] = self._zeroth_order().queries
        super().log(logs, *args, **kwargs)

    def _ignore_next_step(self) -> None:
        """Trainer is about to call a bare `step()`, for the step that was just taken."""
        wrapper, step = self.optimizer, self.optimizer.step

        def once(closure: Any = None) -> None:
            wrapper.step = step
            if closure is not None:
                step(closure)

        wrapper.step = once

    def _zeroth_order(self) -> ZerothOrderOptimizer:
        opt = self.optimizer
        while hasattr(opt, "optimizer"):
            opt = opt.optimizer
        if not isinstance(opt, ZerothOrderOptimizer):
            raise TypeError(
                f"ZerothOrderTrainer needs a torch_zo optimizer, not {type(opt).__name__}. "
                "Use transformers.Trainer for that one."
            )
        return opt
