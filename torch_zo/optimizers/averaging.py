"""The running mean of the iterates, and when it starts."""

from typing import Any

from ..perturb.space import Space
from ..step import Step


def fresh(space: Space) -> dict[str, Any]:
    """An empty average. `lost` is the rounding error of `mean`, added back next time."""
    return {"count": 0, "mean": space.zeros(space.size), "lost": space.zeros(space.size)}


def extend(step: Step) -> None:
    """Add the point where this step ends, unless it belongs to the burn-in."""
    if step.run["steps"] < (step.options["burn_in"] or 0):
        return
    average = step.run["average"]
    count, mean = average["count"] + 1, average["mean"]
    change = average["lost"].add(step.dense.planned() - mean, alpha=1 / count)
    moved = mean + change
    step.run["average"] = {"count": count, "mean": moved, "lost": change.sub_(moved - mean)}
