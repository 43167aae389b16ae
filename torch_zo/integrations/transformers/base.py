"""What both trainers share: the step is taken in `training_step`, with no backward pass."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from ...core.handle import Handle
from ...core.optimizer import ZerothOrderOptimizer
from ...core.wrappers import NO_SCALER
from ...optimizers.harp import HARP
from ...optimizers.layer_harp import LayerHARP


class ForwardOnlyTrainer(Trainer):
    """The base of both trainers. A subclass supplies `_take_step`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.args.fp16 or self.accelerator.scaler is not None:
            raise ValueError(NO_SCALER)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise ValueError(
                "Trainer's DeepSpeed and FSDP modes need a backward pass. Call fully_shard and "
                "opt.step(closure) in a loop of your own; see docs/distributed.md."
            )
        layout = getattr(self.accelerator, "parallelism_config", None)
        if any(getattr(layout, f"{kind}_size", 1) > 1 for kind in ("cp", "sp", "tp")):
            raise ValueError(
                "Context, sequence and tensor parallelism split each forward pass, which Trainer "
                "arranges only around a backward pass. Set their sizes in parallelism_config to 1; "
                "with no activations kept, a zeroth-order step fits much longer sequences."
            )
        if self.optimizer is None:
            self.optimizer_cls_and_kwargs: Any = self.optimizer_cls_and_kwargs or (HARP, {})
        else:
            self._zeroth_order()
        # The filter would log the running mean in place of a NaN.
        self.args.logging_nan_inf_filter = False
        self._micro_batches: list[Any] = []

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        kind, options = self.optimizer_cls_and_kwargs or (None, {})
        if self.optimizer is None and isinstance(kind, type) and issubclass(kind, LayerHARP):
            if self.args.weight_decay:
                raise ValueError("LayerHARP has no weight_decay. Set it to 0 in the arguments.")
            self.optimizer: Any = kind(self.model, **options)
        super().create_optimizer(*args, **kwargs)
        Handle(self._zeroth_order()).join_framework()
        return self.optimizer

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        """Collect micro-batches, and take the step on the last one of each accumulation."""
        batches, self._micro_batches = [*self._micro_batches, self._prepare_inputs(inputs)], []
        if not self.accelerator.sync_gradients:
            self._micro_batches = batches
            return torch.zeros((), device=self.args.device)
        opt = self._zeroth_order()
        skipped = opt.skipped
        loss = self._take_step(model, batches, num_items_in_batch)
        self._ignore_next_step()
        return torch.tensor(loss if opt.skipped == skipped else math.nan).to(self.args.device)

    def _take_step(self, model: Any, batches: list[Any], num_items_in_batch: Any) -> float | None:
        """Call `self.optimizer.step` on these micro-batches, and return the loss to log."""
        raise NotImplementedError

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._micro_batches = []
        return super().train(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Report queries in place of the gradient norm."""
        if logs.pop("grad_norm", None) is not None:
            logs["queries"] = self._zeroth_order().queries
        super().log(logs, *args, **kwargs)

    def _ignore_next_step(self) -> None:
        """Ignore the bare `step()` that Trainer is about to call, since the step was just taken."""
        wrapper, step = self.optimizer, self.optimizer.step

        def once(closure: Any = None) -> None:
            wrapper.step, wrapper._opt_called = step, True  # The scheduler checks that flag.
            if closure is not None:
                step(closure)

        wrapper.step = once

    def _zeroth_order(self) -> ZerothOrderOptimizer:
        opt = self.optimizer
        while hasattr(opt, "optimizer"):
            opt = opt.optimizer
        if not isinstance(opt, ZerothOrderOptimizer):
            raise TypeError(
                f"{type(self).__name__} needs a torch_zo optimizer, not {type(opt).__name__}. "
                "Use transformers.Trainer for that one."
            )
        return opt
