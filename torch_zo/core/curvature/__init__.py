"""Hessian estimates in three structures, and the positive-definite metrics made from them."""

import math
import os
from typing import Any

import torch

from ..perturb.space import Space
from .base import Curvature, Hessian, Metric, Terms
from .diagonal import Diagonal
from .full import Full
from .lowrank import LowRank

__all__ = [
    "STRUCTURES",
    "Curvature",
    "Hessian",
    "Metric",
    "Terms",
    "check_fits",
    "choose",
    "identity",
]

STRUCTURES: dict[str, type[Curvature]] = {"diagonal": Diagonal, "lowrank": LowRank, "full": Full}
# Chosen: a full estimate has d²/2 unknowns, and a run of usual length sees about this many.
_FULL_UP_TO = 128
# Chosen: above this, the low-rank part costs more each step than a run learns from it.
_LOW_RANK_UP_TO = 4096


def choose(name: str, size: int) -> str:
    """Resolve "auto": the richest structure that a run can afford to learn."""
    if name != "auto":
        return name
    return "full" if size <= _FULL_UP_TO else "lowrank" if size <= _LOW_RANK_UP_TO else "diagonal"


def identity(structure: str, rank: int, space: Space) -> Curvature[Any]:
    """Return the estimate I, in a structure that is known to fit."""
    if structure == "full":
        advice = "Use hessian='lowrank' or 'diagonal', or optimize fewer parameters."
        check_fits("A full Hessian", space.size, space, advice)
    elif structure == "lowrank":
        advice = "Lower rank, or use hessian='diagonal'."
        check_fits(f"A Hessian of rank {rank}", min(rank, space.size), space, advice)
    return STRUCTURES[structure].from_diagonal(space.zeros(space.size) + 1, rank)


def check_fits(what: str, columns: int, space: Space, alternative: str) -> None:
    """Refuse state of size × columns numbers if it and its workspace exceed the device."""
    needed = 10 * space.size * columns * space.dtype.itemsize
    memory = _memory(space.device)
    if needed > memory:
        raise ValueError(
            f"{what} for {space.size:,} parameters needs about {needed / 2**30:,.1f} GiB with its "
            f"workspace, and {space.device} has {memory / 2**30:,.1f} GiB. {alternative}"
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        memory: float = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        memory = 2**36
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            limit = float(file.read())
    except (OSError, ValueError):
        limit = math.inf
    return min(memory, limit)
