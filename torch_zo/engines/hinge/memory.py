"""Remembers a gradient for each batch that comes again, so that probes need only correct it.

The closure does not say which batch it holds. Its value at the start of the run does, since that
point never moves. Batches that share a value share a gradient, which then merely explains less.
"""

import math

import torch
from torch import Tensor

from ...measure.known import InformedProber
from ...measure.step import Step
from .state import HingeState, Memory

# Chosen: the most batches to remember, and as many strangers in a row pause the search for them.
_MOST_BATCHES = 64
# Chosen: the most elements to keep, which are 64 MB in float32.
_MOST_ELEMENTS = 2**24


def identify(step: Step, probe: InformedProber, state: HingeState) -> float | None:
    """The mark of this step's batch, for one query. None if it has none, or is not worth one."""
    if not step.auto_lr or state.strangers >= _MOST_BATCHES or step.space.size > _MOST_ELEMENTS:
        return None
    mark = probe.aside(state.start)
    seen = state.memory is not None and mark in state.memory.marks
    state.strangers = 0 if seen else state.strangers + 1
    return mark if math.isfinite(mark) else None


def recall(state: HingeState, mark: float) -> Tensor:
    """That batch's gradient, or zeros."""
    if state.memory is None or mark not in state.memory.marks:
        return torch.zeros_like(state.start)
    return state.memory.gradients[state.memory.marks.index(mark)].to(state.start)


def keep(state: HingeState, mark: float, gradient: Tensor) -> None:
    """Store a batch's gradient, if need be in place of the one that is longest unused."""
    if not gradient.isfinite().all():
        return
    old = state.memory or Memory((), gradient.new_empty(0, len(gradient)))
    room = min(_MOST_BATCHES, _MOST_ELEMENTS // len(gradient))
    others = [at for at, other in enumerate(old.marks) if other != mark][: room - 1]
    rows = torch.stack([gradient, *(old.gradients[at].to(gradient) for at in others)])
    state.memory = Memory((mark, *(old.marks[at] for at in others)), rows)
