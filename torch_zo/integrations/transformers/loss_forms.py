"""The losses that transformers' models use, each as one for every row or token."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...networks.cross_entropy import IGNORED

# (logits, labels) -> a loss for each label
ClassLoss = Callable[[Tensor, Tensor], Tensor]
Outputs = Mapping[str, Any]
Batch = Mapping[str, Any]


class Losses(NamedTuple):
    """A model's loss, split up. It is the sum of `each`, divided by `counted`."""

    each: Tensor
    counted: int


# Gives None if the shapes or dtypes rule it out.
Form = Callable[[Outputs, Batch, ClassLoss], Losses | None]


def torch_cross_entropy(logits: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    """Compute torch's own cross-entropy, a `ClassLoss` that gets no guided steps."""
    flat = functional.cross_entropy(
        _wide(logits).flatten(0, -2), labels.flatten(), reduction="none", label_smoothing=smoothing
    )
    return flat.view(labels.shape)


def _classes(outputs: Outputs, batch: Batch, loss: ClassLoss, shift: bool) -> Losses | None:
    logits, labels = _logits_and_labels(outputs, batch)
    if logits is None or labels.is_floating_point() or (shift and logits.ndim != 3):
        return None
    if logits.ndim == 3 and labels.ndim == 2 and labels.shape[1] < logits.shape[1]:
        # The tokens of a soft prompt come first, and have no labels.
        labels = functional.pad(labels, (logits.shape[1] - labels.shape[1], 0), value=IGNORED)
    if labels.numel() != logits.shape[:-1].numel():
        return None
    labels = labels.reshape(logits.shape[:-1])
    if shift:
        labels = functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
    counted = labels != IGNORED
    if ((labels < 0) & counted).any() or (labels >= logits.shape[-1]).any():
        return None
    ids = batch.get("input_ids")
    if logits.ndim == 2 and ids is not None and ids.ndim == 3 and ids.shape[:2] == logits.shape:
        raise ValueError(
            "A multiple-choice model runs each choice as a row, and one loss couples those rows, "
            "so LayerHARP cannot tell their slopes apart. Use HARP or ZOSGD."
        )
    return Losses(loss(logits, labels), int(counted.sum()))


def _targets(
    outputs: Outputs, batch: Batch, _: ClassLoss, loss: Callable[[Tensor, Tensor], Tensor]
) -> Losses | None:
    """Return the losses of a model that has one label for each logit."""
    logits, labels = _logits_and_labels(outputs, batch)
    if logits is None or labels.numel() != logits.numel():
        return None
    logits = _wide(logits).unsqueeze(1) if logits.ndim == 1 else _wide(logits)
    each = loss(logits, labels.reshape(logits.shape).to(logits)).mean(-1)
    return Losses(each, each.numel())


def _spans(outputs: Outputs, batch: Batch, _: ClassLoss) -> Losses | None:
    """Return the losses of extractive question answering. A position beyond the text is ignored."""
    halves = []
    for end in "start", "end":
        logits, labels = outputs.get(f"{end}_logits"), batch.get(f"{end}_positions")
        if logits is None or labels is None:
            return None
        labels = labels.to(logits.device).flatten().clamp(min=0)
        inside = labels < logits.shape[1]
        each = torch_cross_entropy(logits, labels.where(inside, IGNORED))
        halves.append(each * len(each) / inside.sum().clamp(min=1) / 2)
    return Losses(halves[0] + halves[1], len(halves[0]))


def _soft_labels(logits: Tensor, labels: Tensor) -> Tensor:
    return -logits.shape[-1] * labels * logits.log_softmax(-1)


FORMS: dict[str, Form] = {
    "cross-entropy": partial(_classes, shift=False),
    "next-token cross-entropy": partial(_classes, shift=True),
    "squared error": partial(_targets, loss=lambda logits, labels: (logits - labels).square()),
    "binary cross-entropy": partial(
        _targets, loss=partial(functional.binary_cross_entropy_with_logits, reduction="none")
    ),
    "cross-entropy with soft labels": partial(_targets, loss=_soft_labels),
    "cross-entropy of a span's ends": _spans,
}


def _logits_and_labels(outputs: Outputs, batch: Batch) -> tuple[Any, Any]:
    logits, labels = outputs.get("logits"), batch.get("labels")
    if not (isinstance(logits, Tensor) and isinstance(labels, Tensor)):
        return None, None
    return logits, labels.to(logits.device)


def _wide(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32))
