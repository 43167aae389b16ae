"""Each parameter's entry in torch's `Optimizer.state`: its size, and any momentum."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .perturb import shards
from .perturb.space import Space
from .state.groups import Group
from .state.records import from_plain

Entries = defaultdict[Tensor, Any]
_MOMENTUM = "momentum_buffer"


def rehoused(old: Entries, params: list[Tensor]) -> Entries:
    """Return an entry for every parameter. One that replaced another inherits its entry."""
    places, entries = list(old.items()), Entries(dict)
    for i, p in enumerate(params):
        entry = old.get(p)
        if entry is None and i < len(places) and places[i][0].shape == p.shape:
            entry = places[i][1]
        entries[p] = {"elements": p.numel()}
        if entry and _MOMENTUM in entry:
            saved = shards.split_like(entry[_MOMENTUM], p)
            entries[p][_MOMENTUM] = from_plain(saved, _buffer_like(p))
    return entries


def momentum_buffers(entries: Entries, space: Space, groups: list[Group]) -> list[Tensor | None]:
    """Return each trainable parameter's buffer, made when its group first has momentum."""
    for p, owner in zip(space.params, space.owners):
        if groups[owner].get("momentum") and _MOMENTUM not in entries[p]:
            entries[p][_MOMENTUM] = _buffer_like(p)
    return [entries[p].get(_MOMENTUM) for p in space.params]


def count_buffers(entries: Iterable[dict[str, Any]]) -> int:
    """Count the entries that have a momentum buffer."""
    return sum(_MOMENTUM in entry for entry in entries)


def _buffer_like(p: Tensor) -> Tensor:
    dtype = torch.promote_types(p.dtype, torch.float32)
    with torch.inference_mode(False):
        return torch.zeros_like(p, dtype=dtype, memory_format=torch.contiguous_format)
