"""A transformers model's loss for each row or token, derived from its logits."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

IGNORED = -100
# The model's own loss may differ by this share, as by rounding or a small auxiliary term.
_TOLERANCE = 0.05


class RowLosses:
    """For classification, regression and language models. It checks itself on its first batch."""

    def __init__(self, model: nn.Module, smoothing: float) -> None:
        kinds = (kind.__name__ for module in model.modules() for kind in type(module).__mro__)
        self._shifts = any(kind.endswith(("ForCausalLM", "LMHeadModel")) for kind in kinds)
        self._needs_labels = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
        self._smoothing, self._checked = smoothing, False

    def __call__(self, model: nn.Module, batch: Mapping[str, Any]) -> Tensor:
        if "labels" not in batch:
            raise ValueError(
                "LayerHARP derives its losses from the batch's labels, and there are none. Add "
                "them, or override compute_loss to return one loss for each row."
            )
        labelled = self._needs_labels or not self._checked
        outputs = model(
            **{key: value for key, value in batch.items() if labelled or key != "labels"}
        )
        logits, labels = outputs["logits"], batch["labels"].to(outputs["logits"].device)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        if self._shifts and logits.ndim == 3:
            labels = functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
        if not self._checked:
            self._check(outputs.get("loss"), _losses(logits, labels, 0.0))
        return _losses(logits, labels, self._smoothing)

    def _check(self, own: Tensor | None, derived: Tensor) -> None:
        self._checked = True
        if own is not None and abs(own.mean() - counted_mean(derived)) > _TOLERANCE * abs(
            own.mean()
        ):
            warnings.warn(
                f"The model's own loss is {float(own.mean()):.4g}, but the one that LayerHARP will "
                f"minimize, from its logits, is {float(counted_mean(derived)):.4g}. Override "
                "compute_loss to return the right loss for each row.",
                RuntimeWarning,
                stacklevel=2,
            )


def counted_mean(losses: Tensor) -> Tensor:
    """The mean over rows, or over the tokens that are not ignored."""
    return losses.mean() if losses.ndim == 1 else losses.sum() / losses.count_nonzero().clamp(min=1)


def _losses(logits: Tensor, labels: Tensor, smoothing: float) -> Tensor:
    if logits.shape[-1] == 1:
        return (logits.flatten() - labels.flatten()).square()
    if labels.shape == logits.shape:
        each = functional.binary_cross_entropy_with_logits(
            logits, labels.to(logits), reduction="none"
        )
        return each.mean(-1)
    flat = functional.cross_entropy(
        logits.flatten(0, -2), labels.flatten(), reduction="none", label_smoothing=smoothing
    )
    return flat.view(logits.shape[:-1])
