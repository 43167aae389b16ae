"""Brings the shared part of an older checkpoint up to today's format."""

import math
from collections.abc import Callable
from typing import Any

import torch

Plain = dict[str, Any]

FORMAT = 3
# Format 1's names for the fields of a trust region that have been renamed.
_REGION_NAMES = {
    "frame": "shape",
    "missed": "failed",
    "blocked": "undefined",
    "repairs": "geometry_probes",
    "scale": "shrinkage",
    "mark": "record",
    "lingered": "stalled",
}


def migrate(shared: Plain) -> Plain:
    """`shared` in today's format."""
    while (version := shared.get("format")) != FORMAT:
        if not isinstance(version, int) or version not in MIGRATIONS:
            raise ValueError(
                f"The checkpoint has format {version!r}, and this release reads formats up to "
                f"{FORMAT}. Upgrade torch_zo."
            )
        try:
            shared = {**MIGRATIONS[version](shared), "format": version + 1}
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"The checkpoint is damaged ({error!r}). Use another.") from error
    return shared


def _from_format_1(old: Plain) -> Plain:
    """Renames fields, takes CMA-ES out of the trust region, and drops what no rule reads."""
    new = _renamed(old, {"haven": "last_finite", "strangers": "misses"})
    if "memory" in new:
        new["memory"] = _renamed(new["memory"], {"marks": "keys"})
    if "sizes" in new:
        new["sizes"] = _renamed(new["sizes"], {"known_bend": "subspace_curvature"})
    if "survey" in new:
        readings = tuple((*each, False) for each in new["survey"]["readings"])
        new["survey"] = {**new["survey"], "readings": readings}
    if "scales" in new:
        names = {"held": "expected", "walked": "steps", "jolt": "mean_square"}
        new["scales"] = _renamed(_without(new["scales"], "doubts"), names)
    if "sweep" in new:
        new["sweep"] = _without(new["sweep"], "hit", "length")
    if "model" in new:
        new |= _split_model(new.pop("model"))
    return new


def _split_model(model: Plain) -> Plain:
    moved = {"evolution": "strategy", "leads": "leads", "spent": "turn", "challenges": "turns"}
    region = _renamed(_without(model, *moved, "resting", "rests", "trend"), _REGION_NAMES)
    region |= {
        "position": model["centre"],
        "bounds": torch.stack([model["low"], model["high"]]),
        "expected": model["loss"],
        "unsettled": 0,
        "noise": math.sqrt(model["noise"]["absolute"]),
        "converged": bool(model["resting"]),
        "restarted": bool(model["rests"]),
    }
    if relative := model["noise"]["relative"]:
        region["relative_variance"] = relative
    return {"region": region, **{new: model[old] for old, new in moved.items() if old in model}}


def _from_format_2(old: Plain) -> Plain:
    """Only its packing differs. But torch.distributed.checkpoint dropped its empty dicts."""
    if "guide" not in old:
        return old
    guide: Plain = {"links": {}, "inputs": {}, "outputs": {}} | old["guide"]
    links = {
        name: link | ({"block": {"inner": {}} | link["block"]} if "block" in link else {})
        for name, link in guide["links"].items()
    }
    return old | {"guide": guide | {"links": links}}


def _renamed(record: Plain, names: dict[str, str]) -> Plain:
    return {names.get(key, key): value for key, value in record.items()}


def _without(record: Plain, *keys: str) -> Plain:
    return {key: value for key, value in record.items() if key not in keys}


# MIGRATIONS[n] returns format n + 1 from format n, and leaves its argument as it was.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_format_1, 2: _from_format_2}
