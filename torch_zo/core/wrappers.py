"""Refuses the set-ups of frameworks under which `step(closure)` would fail or lose batches.

accelerate and Lightning tell a wrapped optimizer nothing, and on an accumulation step accelerate
does not call it at all. So the stack shows which module is calling, and the settings come
from that library's public state.
"""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import nn

from .state.groups import Group, listed

_LIGHTNING = "lightning.pytorch.core.optimizer", "pytorch_lightning.core.optimizer"
NO_SCALER = (
    "A gradient scaler cannot run a zeroth-order step, and there are no gradients to scale. "
    "Use bfloat16 mixed precision, or load the model in float16 and leave mixed precision off."
)
NO_DIRECTIONS = (
    "parallel='directions' needs the same batch on every rank, and this framework gives each its "
    "own. Use parallel='data', or a loop of your own; see docs/distributed.md."
)
_DRIFT = (
    "Without a backward pass nothing keeps the processes in step. Construct the optimizer with "
    "process_group=torch.distributed.group.WORLD."
)


def check_wrapper(distributed: bool, parallel: str) -> None:
    """Raise if the caller is a wrapper that cannot work."""
    accelerated, several = _is_called_from("accelerate.optimizer"), _has_several_processes()
    splits_data = not accelerated or _check_accelerate()
    if several and (accelerated or _is_called_from(*_LIGHTNING)):
        if not distributed:
            raise ValueError(_DRIFT)
        if parallel == "directions" and splits_data:
            raise ValueError(NO_DIRECTIONS)


@contextmanager
def refusing_replicas(groups: list[Group], model: nn.Module | None) -> Iterator[None]:
    """Wrap a step with no process group, to raise if DDP has its parameters on several ranks."""
    if not _has_several_processes():
        yield
        return

    def check(module: nn.Module, *_: Any) -> None:
        if (
            isinstance(module, nn.parallel.DistributedDataParallel)
            and not set(listed(groups)).isdisjoint(module.parameters())
            and dist.get_world_size(module.process_group) > 1
        ):
            raise ValueError(_DRIFT)

    for module in model.modules() if model is not None else ():
        check(module)
    with nn.modules.module.register_module_forward_pre_hook(check):
        yield


def _check_accelerate() -> bool:
    """Check accelerate's process-wide settings. True if it is splitting a data loader's batches."""
    from accelerate.state import AcceleratorState, GradientState

    if AcceleratorState().mixed_precision == "fp16" and AcceleratorState().device.type != "cpu":
        raise ValueError(NO_SCALER)
    if GradientState().num_steps > 1:
        raise ValueError(
            "With gradient_accumulation_steps above 1, accelerate would drop all closures but "
            "the last. Leave it at 1, and average the micro-batches' losses inside one closure."
        )
    return bool(GradientState().in_dataloader)


def _has_several_processes() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _is_called_from(*modules: str) -> bool:
    frame = inspect.currentframe() if any(name in sys.modules for name in modules) else None
    while frame is not None and frame.f_globals.get("__name__") not in modules:
        frame = frame.f_back
    return frame is not None
