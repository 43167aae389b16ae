"""The loss whose error at the logits has a closed form."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from . import chunks

# Published: the label that torch's own cross-entropy ignores.
IGNORED = -100


class Scored(NamedTuple):
    """One call of `cross_entropy`. All but the logits have the labels' shape."""

    logits: Tensor
    labels: Tensor
    weights: Tensor
    unweighted: Tensor
    losses: Tensor


_listener: ContextVar[Callable[[Scored], None] | None] = ContextVar("listener", default=None)


def cross_entropy(logits: Tensor, labels: Tensor, weights: Tensor | float | None = None) -> Tensor:
    """Return a loss for each row or token, shaped like `labels`, in at least float32.

    A `LayerHARP` closure that returns it, or several joined in order, gets guided steps, which
    need few passes. Anywhere else it is an ordinary loss, and can be backpropagated.

    Args:
        logits: Scores, with the classes on the last axis.
        labels: Class numbers. Where one is -100, the loss is zero.
        weights: Multiply the losses. They broadcast to the labels' shape, and may be negative.

    >>> import torch, torch_zo as zo
    >>> zo.cross_entropy(torch.zeros(2, 4), torch.tensor([3, -100]))
    tensor([1.3863, 0.0000])
    """
    labels = _checked_labels(logits, labels)
    dtype = torch.promote_types(logits.dtype, torch.float32)
    weights = _checked_weights(1.0 if weights is None else weights, labels, dtype)
    unweighted = _unweighted(logits, labels, dtype)
    losses = unweighted * weights.masked_fill(labels == IGNORED, 0)
    if not torch.compiler.is_compiling() and (listener := _listener.get()):
        listener(Scored(logits, labels, weights, unweighted, losses))
    return losses


def log_probabilities(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the labels' log-probabilities, or zero where one is ignored.

    No listener hears of it.
    """
    return -_unweighted(logits, labels, torch.promote_types(logits.dtype, torch.float32))


@contextmanager
def listening(listener: Callable[[Scored], None]) -> Iterator[None]:
    """Tell `listener` of each call of `cross_entropy` in this thread."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class TorchLosses(TorchFunctionMode):
    """Tells `listener` of each call of torch's cross-entropy that `cross_entropy` could make."""

    def __init__(self, listener: Callable[[Scored], None]) -> None:
        super().__init__()
        self._listener = listener

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is not functional.cross_entropy or not result.ndim or kwargs["label_smoothing"]:
            return result
        logits, labels = args
        if not labels.is_floating_point():
            logits, dtype = logits.movedim(1, -1), torch.promote_types(logits.dtype, torch.float32)
            labels = labels.long().masked_fill(labels == kwargs["ignore_index"], IGNORED)
            weights = 1.0 if kwargs["weight"] is None else kwargs["weight"][labels.clamp(min=0)]
            weights = _checked_weights(weights, labels, dtype)
            self._listener(
                Scored(logits, labels, weights, _unweighted(logits, labels, dtype), result)
            )
        return result


def _unweighted(logits: Tensor, labels: Tensor, dtype: torch.dtype) -> Tensor:
    def each(rows: Tensor, classes: Tensor) -> Tensor:
        return functional.nll_loss(rows.to(dtype).log_softmax(1), classes, reduction="none")

    count = logits.shape[-1]
    # Over a vocabulary, a copy of all the logits would outweigh the activations.
    size = chunks.length(labels.numel(), count, logits.device)
    if size >= labels.numel() or logits.requires_grad:
        return each(logits.reshape(-1, count), labels.flatten()).view(labels.shape)
    losses = logits.new_zeros(labels.shape, dtype=dtype)
    for chunk in (labels != IGNORED).nonzero().split(size):
        at = chunk.unbind(1)
        losses[at] = each(logits[at], labels[at])
    return losses


def _checked_labels(logits: Tensor, labels: Tensor) -> Tensor:
    if not (isinstance(logits, Tensor) and logits.is_floating_point() and logits.ndim):
        raise TypeError("logits must be a tensor of floats; for a model's output, output.logits.")
    labels = torch.as_tensor(labels, device=logits.device)
    if labels.is_floating_point() or labels.is_complex():
        raise TypeError(
            f"labels must be class numbers, not {labels.dtype}. For probabilities, use "
            'torch.nn.functional.cross_entropy with reduction="none".'
        )
    if labels.shape != logits.shape[:-1]:
        raise ValueError(
            f"The logits have shape {tuple(logits.shape)}, so the labels need shape "
            f"{tuple(logits.shape[:-1])}, not {tuple(labels.shape)}. The classes go on the last "
            "axis. For next tokens, pass logits[:, :-1] and labels[:, 1:]."
        )
    labels, count = labels.long(), logits.shape[-1]
    wrong = (labels != IGNORED) & ((labels < 0) | (labels >= count))
    if wrong.any():
        raise ValueError(
            f"labels holds {int(labels[wrong][0])}, but the logits have {count} classes. Use 0 to "
            f"{count - 1}, or {IGNORED} for a position with no loss."
        )
    return labels


def _checked_weights(weights: Tensor | float, labels: Tensor, dtype: torch.dtype) -> Tensor:
    weights = torch.as_tensor(weights, dtype=dtype, device=labels.device)
    try:
        return weights.expand_as(labels)
    except RuntimeError:
        raise ValueError(
            f"weights of shape {tuple(weights.shape)} do not broadcast to the labels' "
            f"{tuple(labels.shape)}. For one weight a row of tokens pass weights[:, None], and "
            "for one a class, weights[labels]."
        ) from None
