"""The closed form: cross-entropy's error at the logits is softmax − one-hot."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import chunks
from ..cross_entropy import Scored
from ..products import times
from .head import Curve, Multiplication

# Guard: the least log-probability. Lower ones give subnormal products, which are slow on many CPUs.
_LEAST_LOG = -60.0


class HeadErrors(NamedTuple):
    """Gradients of the unweighted losses, one row an item."""

    inputs: Tensor  # the errors at the head's input
    outputs: Tensor  # the errors at its output, or no columns if these are not wanted
    residuals: Tensor  # ‖softmax − one-hot‖


def head_errors(
    scored: Scored, at: tuple[Tensor, ...], head: Multiplication, curve: Curve, outputs: bool
) -> HeadErrors:
    """Return the errors of the items `at` these positions.

    It takes a block of classes at a time, so it reads the matrix once and copies little.
    """
    logits, labels, dtype = scored.logits, scored.labels[at], scored.unweighted.dtype
    losses = scored.unweighted[at]
    normalizers = (losses + logits[(*at, labels)]).unsqueeze(1)
    # A sure answer's probability rounds to 1, but its loss still holds the difference.
    own_errors, labels = losses.neg().expm1().unsqueeze(1), labels.unsqueeze(1)
    count, width = len(labels), head.weight.shape[1]
    inputs = logits.new_zeros(count, width, dtype=dtype)
    squares, blocks = inputs.new_zeros(count), [inputs.new_zeros(count, 0)]
    size = chunks.length(head.outputs, max(count, width), logits.device)
    for start in range(0, head.outputs, size):
        classes = slice(start, start + size)
        block = logits[..., classes][at].to(dtype)
        slopes, errors = curve.slopes(block), block.sub_(normalizers).clamp_(min=_LEAST_LOG).exp_()
        places = (labels - start).clamp_(0, errors.shape[1] - 1)
        errors.scatter_(
            1, places, own_errors.where(places == labels - start, errors.gather(1, places))
        )
        squares += errors.square().sum(1)
        inputs += times(errors.mul_(slopes), head.rows(classes))
        if outputs:
            blocks.append(errors)
    return HeadErrors(inputs, torch.cat(blocks, 1), squares.sqrt())
