"""Refuses the accelerate set-ups under which `step(closure)` would fail or lose batches.

accelerate tells a wrapped optimizer nothing, and on an accumulation step does not call it at
all. The only trace of the wrapper is its frame on the stack.
"""

import inspect
import sys
from typing import Any

NO_SCALER = (
    "A gradient scaler cannot run a zeroth-order step, and there are no gradients to scale. "
    "Use bfloat16 mixed precision, or load the model in float16 and leave mixed precision off."
)


def check_wrapper(distributed: bool) -> None:
    """Raise if the caller is an accelerate wrapper that cannot work."""
    wrapper = _calling_wrapper()
    if wrapper is None:
        return
    if wrapper.scaler is not None:
        raise ValueError(NO_SCALER)
    if wrapper.gradient_state.num_steps > 1:
        raise ValueError(
            "With gradient_accumulation_steps above 1, accelerate would drop all closures but "
            "the last. Leave it at 1, and average the micro-batches' losses inside one closure."
        )
    if wrapper.accelerator_state.num_processes > 1 and not distributed:
        raise ValueError(
            "Without a backward pass nothing keeps the processes in step. Construct the "
            "optimizer with process_group=torch.distributed.group.WORLD."
        )


def _calling_wrapper() -> Any:
    module, frame = sys.modules.get("accelerate.optimizer"), inspect.currentframe()
    while module is not None and frame is not None:
        if frame.f_globals is vars(module) and "self" in frame.f_locals:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None
