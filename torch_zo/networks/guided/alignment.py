"""Which of a layer's positions lead to each row of the head's input."""

import math

from torch import Tensor

from ..calls import Pooling

# The head sees each row's last positions, which may be all of them, or its first positions.
POSITIONAL = "tail", "lead"
# The head sees one vector for each row: its first token, its last, or a mean.
POOLED = {"first": Pooling(first=1.0), "last": Pooling(last=1.0), "mean": Pooling()}


def possible(shape: tuple[int, ...], head: tuple[int, ...]) -> tuple[str, ...]:
    """Return the alignments that a layer's positions allow, given those of the head's input."""
    if math.prod(shape) == math.prod(head):
        return POSITIONAL[:1]
    if len(shape) != 2 or head[:1] != shape[:1]:
        return ()
    if math.prod(head) == shape[0]:
        return tuple(POOLED)
    return POSITIONAL if len(head) == 2 and head[1] < shape[1] else ()


def sources(
    alignment: str, shape: tuple[int, ...], head: tuple[int, ...], rows: Tensor
) -> Tensor | None:
    """Return, for these of the head's rows, the numbers of their positions or their pooled rows.

    Returns None if the shapes do not fit.
    """
    count = math.prod(head)
    if alignment in POOLED:
        return rows if len(shape) == 2 and shape[0] == count else None
    if math.prod(shape) == count:
        return rows
    if possible(shape, head) != POSITIONAL:
        return None
    unseen = shape[1] - head[1]
    return rows + (rows // head[1] + (alignment == "tail")) * unseen
