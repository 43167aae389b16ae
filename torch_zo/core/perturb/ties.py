"""Finds parameters that lie in each other's memory, as tied weights do after an assigning load."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from . import shards


class _Span(NamedTuple):
    first: int
    stop: int
    number: int


def addresses(params: Sequence[Tensor]) -> list[int]:
    """Return where each parameter's memory begins. While these stay the same, so do the ties."""
    return [0 if _wraps(type(p)) else p.data_ptr() for p in params]


def overlapping(params: Sequence[Tensor]) -> Iterator[tuple[int, int]]:
    """Return the pairs of indices that share memory.

    The first of a pair is never the smaller tensor.
    """
    spans = defaultdict(list)
    for number, p in enumerate(params):
        if not torch.nn.parameter.is_lazy(p) and p.layout == torch.strided:
            x = shards.local(p.detach()) if shards.is_sharded(p) else p
            if x.numel() and not x.is_meta and (first := addresses([x])[0]):
                spans[x.device].append(_Span(first, first + _extent(x) * x.itemsize, number))
    for own in spans.values():
        reaching: list[_Span] = []
        for span in sorted(own):
            reaching = [other for other in reaching if other.stop > span.first]
            for other in reaching:
                a, b = sorted((other.number, span.number), key=lambda i: (-params[i].numel(), i))
                if _shared(params[a], params[b]):
                    yield a, b
            reaching.append(span)


def aliased(params: Sequence[Tensor]) -> set[int]:
    """Return the parameters that lie wholly inside another. Any other overlap is refused."""
    pairs = list(overlapping(params))
    found = {b for a, b in pairs if _shared(params[a], params[b]) == params[b].numel()}
    faulty = [(a, b) for a, b in pairs if not {a, b} & found or params[a].dtype != params[b].dtype]
    faulty += [(i, i) for i, p in enumerate(params) if i not in found and _is_expanded(p)]
    if faulty:
        a, b = faulty[0]
        fault = "shares its memory among its elements" if a == b else f"partly overlaps number {b}"
        raise ValueError(
            f"Trainable parameter number {a} {fault}, so a probe could not be taken back. Give it "
            "memory of its own with p.data = p.data.clone(), or optimize the tensor that it views."
        )
    return found


@cache
def _wraps(kind: type) -> bool:
    """True if tensors of this class hold others, and no memory of their own."""
    return hasattr(kind, "__tensor_flatten__")


def _extent(x: Tensor) -> int:
    return 1 + sum((size - 1) * stride for size, stride in zip(x.shape, x.stride()))


def _is_expanded(p: Tensor) -> bool:
    x = shards.local(p.detach())
    return bool(x.numel()) and x.numel() > _extent(x)


def _shared(a: Tensor, b: Tensor) -> int:
    """Return the elements of `b` that lie in `a`, given that their spans meet."""
    a, b = (shards.local(p.detach()) for p in (a, b))
    gap = (b.data_ptr() - a.data_ptr()) // a.itemsize
    if a.dtype != b.dtype or (not gap and (a.shape, a.stride()) == (b.shape, b.stride())):
        return b.numel()
    if a.numel() == _extent(a) and 0 <= gap <= a.numel() - _extent(b):
        return b.numel()
    first, second = max(-gap, 0), max(gap, 0)
    marks = torch.zeros(
        max(first + _extent(a), second + _extent(b)), dtype=torch.bool, device="cpu"
    )
    marks.as_strided(a.shape, a.stride(), first).fill_(True)
    return int(marks.as_strided(b.shape, b.stride(), second).count_nonzero())
