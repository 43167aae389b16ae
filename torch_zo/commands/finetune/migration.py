"""Carries a run that began in checkpoint format 1 over to today's classifier.

Such a run tuned a bare model, and compared each text with one sentence for each class. Its tuned
weights become the starting point of a classifier with a head. The optimizer starts anew, since its
state describes the other loss.
"""

from typing import Any

from torch import Tensor

from ...core.checkpoint import shared_part
from ...finetuning.training import load_weights

_ADAPTED = "base_model.model."  # peft puts this before every name


def inheriting(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a checkpoint that has taken no step, and that holds `saved` whole."""
    setup = {name: value for name, value in saved["setup"].items() if name != "describe"}
    return {"setup": setup, "began": 1, "weights": {}, "optimizer": {}, "inherited": saved}


def forwards_of(inherited: dict[str, Any]) -> int:
    """Return the forward passes that the earlier run spent."""
    return int(shared_part(inherited["optimizer"], "")["queries"])


def load_inherited(task: Any, inherited: dict[str, Any]) -> list[str]:
    """Give the task's model the earlier run's weights. Returns the names of any that it lacks.

    A classifier has no layer for the vocabulary's logits, and some have no pooler.
    """
    known, outer = dict(task.model.named_parameters()), _ADAPTED * (task.model is not task.network)
    placed, unplaced = dict[str, Tensor](), list[str]()
    for name, weight in inherited["weights"].items():
        bare = name.removeprefix("encoder.").removeprefix(_ADAPTED)
        names = (f"{outer}{task.network.base_model_prefix}.{bare}", outer + bare)
        if found := next(filter(known.__contains__, names), None):
            placed[found] = weight
        else:
            unplaced.append(bare)
    if unplaced and not placed:
        raise ValueError(f"The model has none of its weights, such as {unplaced[0]}.")
    load_weights(task.model, placed)
    return unplaced
