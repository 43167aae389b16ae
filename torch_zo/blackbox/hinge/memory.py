"""Remembers a gradient for each batch that comes again, so that probes need only correct it.

The closure does not say which batch it holds. Its value at the start of the run does, since that
point never moves. Batches that share a value share a gradient, which then merely explains less.
"""

import math

import torch
from torch import Tensor

from ...core.probing.known import InformedProber
from ...core.step import Step
from .state import HingeState, Memory

# Chosen: the most batches to remember. After as many unknown ones in a row, steps stop spending a
# query to identify them.
_MOST_BATCHES = 64
# Chosen: the most elements to keep, which are 64 MB in float32.
_MOST_ELEMENTS = 2**24


def identify(step: Step, probe: InformedProber, state: HingeState) -> float | None:
    """Spend one query to find the key of this step's batch.

    Returns None if it has none, or if the query is not worth it.
    """
    if not step.auto_lr or state.misses >= _MOST_BATCHES or step.space.size > _MOST_ELEMENTS:
        return None
    key = probe.aside(state.start)
    seen = state.memory is not None and key in state.memory.keys
    state.misses = 0 if seen else state.misses + 1
    return key if math.isfinite(key) else None


def recall(state: HingeState, key: float) -> Tensor:
    """Return the gradient that is remembered for this batch, or zeros."""
    if state.memory is None or key not in state.memory.keys:
        return torch.zeros_like(state.start)
    return state.memory.gradients[state.memory.keys.index(key)].to(state.start)


def keep(state: HingeState, key: float, gradient: Tensor) -> None:
    """Store a batch's gradient, if need be in place of the one that is longest unused."""
    if not gradient.isfinite().all():
        return
    old = state.memory or Memory(gradient.new_empty(0, len(gradient)), ())
    room = min(_MOST_BATCHES, _MOST_ELEMENTS // len(gradient))
    others = [at for at, other in enumerate(old.keys) if other != key][: room - 1]
    rows = torch.stack([gradient, *(old.gradients[at].to(gradient) for at in others)])
    state.memory = Memory(rows, (key, *(old.keys[at] for at in others)))
