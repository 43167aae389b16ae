"""From format 1 to format 2, and from there to format 3."""

import math

import torch

from .plain import Plain, renamed, without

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


def from_format_1(old: Plain) -> Plain:
    """Rename fields, take CMA-ES out of the trust region, and drop what no rule reads."""
    new = renamed(old, {"haven": "last_finite", "strangers": "misses"})
    if "memory" in new:
        new["memory"] = renamed(new["memory"], {"marks": "keys"})
    if "sizes" in new:
        new["sizes"] = renamed(new["sizes"], {"known_bend": "subspace_curvature"})
    if "survey" in new:
        readings = tuple((*each, False) for each in new["survey"]["readings"])
        new["survey"] = {**new["survey"], "readings": readings}
    if "scales" in new:
        names = {"held": "expected", "walked": "steps", "jolt": "mean_square"}
        new["scales"] = renamed(without(new["scales"], "doubts"), names)
    if "sweep" in new:
        new["sweep"] = without(new["sweep"], "hit", "length")
    if "model" in new:
        new |= _split_model(new.pop("model"))
    return new


def _split_model(model: Plain) -> Plain:
    moved = {"evolution": "strategy", "leads": "leads", "spent": "turn", "challenges": "turns"}
    region = renamed(without(model, *moved, "resting", "rests", "trend"), _REGION_NAMES)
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


def from_format_2(old: Plain) -> Plain:
    """Put back the empty dicts that torch.distributed.checkpoint dropped.

    Otherwise only the packing differs.
    """
    if "guide" not in old:
        return old
    guide: Plain = {"links": {}, "inputs": {}, "outputs": {}} | old["guide"]
    links = {
        name: link | ({"block": {"inner": {}} | link["block"]} if "block" in link else {})
        for name, link in guide["links"].items()
    }
    return old | {"guide": guide | {"links": links}}
