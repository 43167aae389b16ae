"""The checkpoint format.

Every parameter has an entry in `state`. The first trainable one also holds, under "shared",
everything that belongs to the run as a whole. Values are tensors and plain Python only.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .. import curvature

FORMAT = 1


def shared_state(saved: Any, current: dict[str, Any]) -> dict[str, Any]:
    """The shared part of a checkpoint, once it is known to fit the `current` one."""
    entries = saved.get("state", {}).values() if isinstance(saved, dict) else ()
    found = [entry["shared"] for entry in entries if isinstance(entry, dict) and "shared" in entry]
    if not found or "param_groups" not in saved:
        raise ValueError(
            "This is not a torch_zo checkpoint. Pass the result of state_dict() of a "
            f"{current['method']}, or start a new optimizer from the weights alone."
        )
    shared = found[0]
    if shared.get("format") != FORMAT:
        raise ValueError(
            f"The checkpoint has format {shared.get('format')!r}, and this release reads format "
            f"{FORMAT}. Upgrade torch_zo."
        )
    if shared["method"] != current["method"]:
        raise ValueError(
            f"The checkpoint is of {shared['method']}, not {current['method']}. Load it into "
            f"torch_zo.{shared['method']}, or start anew from the weights alone."
        )
    if _plain(shared["shapes"]) != _plain(current["shapes"]):
        raise ValueError(
            "The checkpoint is for trainable parameters of other shapes: "
            f"{_difference(shared['shapes'], current['shapes'])}. Pass the same parameters, in "
            "the same order and with the same ones frozen."
        )
    size = sum(math.prod(shape) for shape in current["shapes"] if shape is not None)
    theirs, ours = (_structure(state["options"], size) for state in (shared, current))
    for key, value in theirs.items():
        if value != ours[key]:
            raise ValueError(
                f"The checkpoint has {key}={value!r} and this optimizer {key}={ours[key]!r}. "
                f"Construct it with {key}={value!r}."
            )
    # How ranks share the work belongs to this launch, not to the run.
    return {**shared, "options": {**shared["options"], "parallel": current["options"]["parallel"]}}


def _structure(options: dict[str, Any], size: int) -> dict[str, Any]:
    """The options that decide what an optimizer is. It takes the others from the checkpoint."""
    hessian = curvature.choose(options.get("hessian", "full"), size)
    rank = options["rank"] if hessian == "lowrank" else None
    return {"hessian": hessian, "rank": rank, "inference": options.get("inference")}


def conform(saved: Any, template: Any, name: str = "state") -> Any:
    """A copy of `saved` whose tensors have the template's shapes, dtypes and devices."""
    if isinstance(template, dict):
        if not isinstance(saved, dict) or saved.keys() != template.keys():
            raise ValueError(f"The checkpoint is damaged: {name!r} has other entries. Use another.")
        return {key: conform(saved[key], value, key) for key, value in template.items()}
    if isinstance(template, Tensor):
        if not isinstance(saved, Tensor) or saved.shape != template.shape:
            raise ValueError(f"The checkpoint is damaged: {name!r} has another shape. Use another.")
        with torch.inference_mode(False), torch.no_grad():
            return torch.empty_like(template).copy_(saved)
    return saved


def _plain(shapes: Any) -> list[Any]:
    return [shape and tuple(shape) for shape in shapes]


def _difference(theirs: Any, ours: Any) -> str:
    for index, (a, b) in enumerate(zip(_plain(theirs), _plain(ours))):
        if a != b:
            a, b = ("frozen" if shape is None else shape for shape in (a, b))
            return f"parameter {index} is {a} there and {b} here"
    return f"it has {len(theirs)} parameters and this optimizer {len(ours)}"
