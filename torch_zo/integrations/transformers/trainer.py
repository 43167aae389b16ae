"""A `transformers.Trainer` that takes zeroth-order steps."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor, nn
from transformers import Trainer

from ...core.probing.closures import as_row_losses, join_rows
from ...networks.cross_entropy import cross_entropy
from ...networks.hooks import replace_method
from ...optimizers.layer_harp import LayerHARP
from .._replays import copied
from .base import ForwardOnlyTrainer
from .loss_forms import ClassLoss, Losses, torch_cross_entropy
from .own_loss import OwnLoss, mean_of, with_count


class ZerothOrderTrainer(ForwardOnlyTrainer):
    """`Trainer`, with no backward pass.

    Give it an optimizer in either of Trainer's ways, `optimizers=(opt, None)` or
    `optimizer_cls_and_kwargs=(zo.ZOSGD, {})`; with neither it uses `HARP`. The optimizer's own
    `lr` applies, not `args.learning_rate`, and the scheduler scales it.

    For `LayerHARP` it splits the model's own loss into one for each row or token, unless
    `compute_loss` is overridden or `compute_loss_func` given; these must then return such losses.
    """

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._own_loss = OwnLoss()
        return super().train(*args, **kwargs)

    def prediction_step(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """Evaluate a batch, leaving out the ignored tokens that Trainer's own mean would count."""
        compute, labels = self.compute_loss, inputs.get("labels")

        def reduced(*args: Any, **kwargs: Any) -> tuple[Tensor, Any]:
            each, outputs = compute(*args, **kwargs)
            return each.sum() / max(with_count(each, labels).counted, 1), outputs

        with ExitStack() as stack:
            if self._has_custom_loss:
                replace_method(stack, self, "compute_loss", reduced)
            return super().prediction_step(model, inputs, *args, **kwargs)

    @property
    def _has_custom_loss(self) -> bool:
        return bool(self.compute_loss_func) or type(self).compute_loss is not Trainer.compute_loss

    def _take_step(self, model: Any, batches: list[Any], num_items_in_batch: Any) -> float | None:
        if not isinstance(self._zeroth_order(), LayerHARP):
            return self._step_by_mean(model.train(), batches, num_items_in_batch)
        # Hooks need the rows in order, and DataParallel's threads would deliver them in any.
        model = model.module if isinstance(model, nn.DataParallel) else model
        if self._has_custom_loss:
            losses = partial(self._custom_losses, model, num_items_in_batch)
        else:
            model = self.accelerator.unwrap_model(model)
            for batch in batches:
                self._own_loss.settle(model, batch)
            losses = partial(self._own_loss, model, class_loss=self._class_loss())
        model.train()
        return self._step_by_rows(losses, batches)

    def _custom_losses(self, model: Any, num_items_in_batch: Any, batch: Any) -> Losses:
        each = self.compute_loss(model, copied(dict(batch)), num_items_in_batch=num_items_in_batch)
        return with_count(as_row_losses(each), batch.get("labels"))

    def _class_loss(self) -> ClassLoss:
        """Return the loss for class labels.

        With label smoothing it is one that gets no guided steps.
        """
        smoothing = self.args.label_smoothing_factor
        return partial(torch_cross_entropy, smoothing=smoothing) if smoothing else cross_entropy

    def _step_by_rows(self, losses: Callable[[Any], Losses], batches: list[Any]) -> float:
        means = []

        def closure() -> Tensor:
            with self.compute_loss_context_manager():
                parts = [losses(batch) for batch in batches]
            means.append(mean_of(parts))
            return join_rows([part.each for part in parts])

        self.optimizer.step(closure)
        return means[0]  # The first call has no probe.

    def _step_by_mean(
        self, model: Any, batches: list[Any], num_items_in_batch: Any
    ) -> float | None:
        summed = getattr(self, "loss_is_scaled_for_ga", None)
        if summed is None:
            counted = self.model_accepts_loss_kwargs and num_items_in_batch is not None
            summed = counted or self.compute_loss_func is not None

        def loss(batch: Any) -> Tensor:
            value = self.compute_loss(
                model, copied(dict(batch)), num_items_in_batch=num_items_in_batch
            )
            return value.float().mean()

        def closure() -> Any:
            with self.compute_loss_context_manager():
                return sum(map(loss, batches)) / (1 if summed else len(batches))

        self.optimizer.step(closure)
        return self._zeroth_order().last_loss
