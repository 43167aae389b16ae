"""Finds which form of loss a model has, by agreement with the loss that the model returns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...core.probing.randomness import Bookmark
from ...networks.cross_entropy import IGNORED, cross_entropy
from .._replays import copied
from .loss_forms import FORMS, Batch, ClassLoss, Losses, Outputs

# A form agrees within this share of the loss, or within two roundings of the model's dtype.
_TOLERANCE, _ROUNDINGS = 1e-4, 2
# A smaller loss is a difference of larger numbers, and has their rounding error.
_SMALL_LOSS = 0.1
_OVERRIDE = "Override compute_loss to return one loss for each row or token, or use HARP."


class OwnLoss:
    """Splits a model's own loss by row or token. `settle` must see a batch before any call."""

    def __init__(self) -> None:
        # The largest error of each form that has always agreed.
        self._errors = dict.fromkeys(FORMS, 0.0)
        self._settled, self._needs_labels = False, True

    def __call__(self, model: nn.Module, batch: Batch, class_loss: ClassLoss) -> Losses:
        """Return the batch's losses.

        The model runs without labels if it can, since its own loss would copy all the logits.
        """
        outputs = _outputs(model, batch if self._needs_labels else _unlabelled(batch))
        for name in sorted(self._errors, key=self._errors.__getitem__):
            if (losses := FORMS[name](outputs, batch, class_loss)) is not None:
                return losses
        raise ValueError(
            f"This batch's labels do not fit the model's {' or '.join(self._errors)}. Check their "
            f"shape, and that each class number is below the number of logits, or is {IGNORED}."
        )

    @torch.no_grad()
    def settle(self, model: nn.Module, batch: Batch) -> None:
        """Compare the forms with the model's loss on this batch, until just one is left.

        This leaves the model in evaluation mode, and no other trace.
        """
        if self._settled:
            return
        bookmark = Bookmark([])
        outputs = _outputs(model.eval(), batch)
        if (own := _own_loss(model, outputs)).isfinite():  # NaN if no label counts
            self._compare(own, outputs, batch)
        if self._settled:
            self._needs_labels = not _gives_same_logits(model, _unlabelled(batch), outputs)
        bookmark.rewind()

    def _compare(self, own: Tensor, outputs: Outputs, batch: Batch) -> None:
        found = {name: FORMS[name](outputs, batch, cross_entropy) for name in self._errors}
        means = {name: mean_of([each]) for name, each in found.items() if each is not None}
        share = max(_TOLERANCE, _ROUNDINGS * torch.finfo(own.dtype).eps)
        tolerance = share * max(abs(float(own)), _SMALL_LOSS)
        errors = {name: abs(mean - float(own)) for name, mean in means.items()}
        agreeing = {n: self._errors[n] + error for n, error in errors.items() if error <= tolerance}
        if not agreeing:
            tried = "; ".join(f"{name} gives {mean:.5g}" for name, mean in means.items())
            raise ValueError(
                "LayerHARP needs a loss for each row, and no form that it knows agrees with the "
                f"model's own loss of {float(own):.5g}: {tried or 'none fits the outputs'}. Class "
                f"weights or an extra term would explain that. {_OVERRIDE}"
            )
        self._errors, self._settled = agreeing, len(agreeing) == 1


def mean_of(parts: list[Losses]) -> float:
    """Return the mean loss over all the labels of these micro-batches."""
    total = sum(float(part.each.cpu().double().sum()) for part in parts)
    return total / max(sum(part.counted for part in parts), 1)


def with_count(each: Tensor, labels: Any) -> Losses:
    """Count the labels behind a user's losses, in which ignored labels have zeros."""
    if not isinstance(labels, Tensor):
        return Losses(each, each.numel() if each.ndim < 2 else int(each.count_nonzero()))
    if labels.ndim == 1 and labels.shape == each.shape:
        return Losses(each, int((labels != IGNORED).sum()))
    if labels.ndim < 2 or each.numel() <= len(labels):
        return Losses(each, each.numel())
    # A label may have a loss of exactly zero. The first ones may have been shifted out.
    least = min(int((labels[:, 1:] != IGNORED).sum()), each.numel())
    return Losses(each, max(int(each.count_nonzero()), least))


def _outputs(model: nn.Module, batch: Batch) -> Outputs:
    outputs = model(**copied(dict(batch)))
    if isinstance(outputs, Mapping):
        return outputs
    if not isinstance(outputs, tuple | list):
        return {"logits": outputs}
    # As in Trainer, a tuple begins with the loss if there is one.
    return dict(zip(("logits",) if outputs[0].ndim else ("loss", "logits"), outputs))


def _unlabelled(batch: Batch) -> Batch:
    return {key: value for key, value in batch.items() if key != "labels"}


def _gives_same_logits(model: nn.Module, batch: Batch, labelled: Outputs) -> bool:
    """True if the model gives the same logits without labels.

    An encoder-decoder model makes its decoder's input from them.
    """
    try:
        return torch.equal(_outputs(model, batch)["logits"], labelled["logits"])
    except Exception:  # Models refuse in many ways.
        return False


def _own_loss(model: Any, outputs: Outputs) -> Tensor:
    if (own := outputs.get("loss")) is None:
        raise ValueError(
            "LayerHARP derives its losses from the model's own, and the model returned none. Add "
            f"labels to the batches. Otherwise: {_OVERRIDE}"
        )
    weight = getattr(getattr(model, "config", None), "router_aux_loss_coef", 0)
    if weight and isinstance(outputs.get("aux_loss"), Tensor):
        raise ValueError(
            "The model's loss includes its router's auxiliary loss, which belongs to no one row, "
            "so LayerHARP cannot lower it. Set output_router_logits=False, or use HARP."
        )
    return own.mean()
