"""What other libraries may assume of `defaults` and of a group's `lr`, and how we meet that.

With `lr=None` a group's `lr` is a multiplier, which they take for a rate.
"""

import inspect
from typing import Any

from .. import checks
from .state.groups import Group

# Chosen: nobody means to hold a calibrated gain below this share for a whole run, while most rates
# for backpropagation lie there.
_LIKE_A_RATE = 0.01
TAKEN_AS_A_RATE = (
    "The new group's lr is taken as a rate, while the first group's is a multiplier of a "
    "calibrated rate. If it was derived from that, add 'auto_lr': True to the group; if it is a "
    "rate, add 'auto_lr': False."
)


def stand_ins(defaults: dict[str, Any]) -> dict[str, float]:
    """Return the numbers that schedulers insist on, where the method has none."""
    found = {"lr": 1.0} if defaults["lr"] is None else {}
    return found if defaults.keys() & {"momentum", "betas"} else {**found, "momentum": 0.0}


def without(defaults: dict[str, Any], stood_in: dict[str, float]) -> dict[str, Any]:
    """Return the method's own defaults, from those that others see."""
    own = {k: v for k, v in defaults.items() if k != "momentum" or k not in stood_in}
    return {**own, "lr": None} if own["lr"] is stood_in.get("lr") else own


def interpret_late(group: dict[str, Any], first: Group) -> bool:
    """Mark the `lr` of a late group as a multiplier, if it is one. False if there is no telling."""
    if group.get("lr") is None or "auto_lr" in group or not first["auto_lr"]:
        return True
    if derived := _derived_by_lightning():
        group["auto_lr"] = True
    return derived


def check_multipliers(groups: list[Group]) -> None:
    """Before the first step, object if a rate seems to have been written over the multipliers."""
    schedules: list[Any] = [group for group in groups if group["auto_lr"]]
    peaks = [float(g.get("max_lr", g.get("initial_lr", g["lr"]))) for g in schedules]
    if not 0 < max(peaks, default=0) <= _LIKE_A_RATE:
        return
    found = f"With lr=None, a group's lr multiplies the calibrated rate, and it is {max(peaks):g}"
    fix = "Give multipliers, such as max_lr=1, or give the optimizer a number for lr."
    if any("max_lr" in group for group in schedules):
        raise ValueError(f"{found} at the schedule's peak, so nothing would be learned. {fix}")
    # A loop of the user's own may be at the start of a warm-up.
    checks.warn(f"{found}. If it stays so low, steps will be tiny. {fix}")


def _derived_by_lightning() -> bool:
    """True if Lightning's fine-tuning callbacks are calling, with the first group's lr.

    They pass a bare number, and no hook runs around that call, so only their frames tell.
    """
    frame, derived = inspect.currentframe(), False
    while frame is not None:
        if frame.f_globals.get("__name__", "").endswith(".callbacks.finetuning"):
            if frame.f_code.co_name == "unfreeze_and_add_param_group":
                derived = frame.f_locals["lr"] is None
            elif frame.f_code.co_name == "finetune_function":
                if frame.f_locals["self"].backbone_initial_lr is not None:
                    raise ValueError(
                        "BackboneFinetuning would raise backbone_initial_lr, a rate, toward the "
                        "multiplier of lr=None. Give it backbone_initial_ratio_lr instead, or "
                        "give the optimizer a number for lr."
                    )
                derived = True
        frame = frame.f_back
    return derived
