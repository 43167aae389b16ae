"""What a closure may be, and how its result is read."""

import sys
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ... import checks
from ...arrays import tensor_of
from ..perturb import shards

CALLS_BACKWARD = (
    "The closure calls backward(), which a zeroth-order step neither needs nor allows. "
    "Remove that call and return the loss. In Lightning, add the mixin in torch_zo.integrations."
)
NEEDS_ROWS = (
    'LayerHARP needs a loss for each row or token: pass reduction="none", and take no mean over '
    "the rows. For a loss of the whole batch, use HARP."
)


class Batched:
    """A loss that takes many candidate points at once; pass it to `step` as the closure.

    `fn` gets one tensor for each trainable parameter, of shape (n, *parameter.shape), and
    returns n losses. n never exceeds `chunk_size`.

    >>> import torch, torch_zo as zo
    >>> x = torch.ones(3, requires_grad=True)
    >>> loss = zo.HARP([x]).step(zo.Batched(lambda xs: xs.square().sum(dim=1)))
    """

    def __init__(self, fn: Callable[..., Any], chunk_size: int = 64) -> None:
        if not callable(fn):
            raise TypeError("Batched needs a function that maps stacked points to their losses.")
        self.fn, self.chunk_size = fn, checks.integer("chunk_size", chunk_size)


class Rounds(Batched):
    """A loss that takes as long for one point as for `width`, so that engines fill its calls."""

    def __init__(self, fn: Callable[..., Any], width: int) -> None:
        super().__init__(fn, sys.maxsize)
        self.width = width


Closure = Callable[[], Any] | Batched


def as_losses(result: Any, count: int) -> Tensor:
    """Return the closure's result as `count` losses, or an error that says what is wrong."""
    result = as_tensor(result)
    if result.numel() != count:
        wanted = "one; reduce it with .mean() or .sum()" if count == 1 else f"{count}, one a point"
        raise ValueError(f"The closure returned {result.numel()} values. It must return {wanted}.")
    return result


def as_row_losses(result: Any) -> Tensor:
    """Return the closure's result as a tensor whose first axis is the rows."""
    result = as_tensor(result)
    if not result.ndim or not result.numel():
        raise ValueError(NEEDS_ROWS)
    return result


def join_rows(parts: Sequence[Any]) -> Tensor:
    """Concatenate the losses of micro-batches. Shorter rows of tokens are padded with zeros."""
    losses = list(map(as_row_losses, parts))
    if losses[0].ndim == 2:
        longest = max(each.shape[1] for each in losses)
        losses = [torch.nn.functional.pad(each, (0, longest - each.shape[1])) for each in losses]
    return torch.cat(losses)


def as_tensor(result: Any) -> Tensor:
    """Return the closure's result as real numbers."""
    if result is None:
        raise TypeError("The closure returned None. End it with `return loss`.")
    if isinstance(result, Tensor):
        result = shards.whole(result)
    elif isinstance(result, Real | list) or hasattr(result, "__array__"):
        result = tensor_of(result)
    else:
        raise TypeError(
            f"The closure returned a {type(result).__name__}. Return only the loss, as a "
            "one-element tensor or a number (for a model's output, `output.loss`)."
        )
    if result.is_complex():
        raise TypeError(
            "The closure returned a complex loss. Return a real one, such as its abs()."
        )
    return result
