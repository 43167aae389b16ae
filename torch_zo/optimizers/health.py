"""Notices steps that cannot work: non-finite losses, and probes that change nothing."""

import warnings
from typing import Any

_SKIPS_ALLOWED = 25
_FLAT_QUERIES = 16


def fresh() -> dict[str, Any]:
    """The counters of a new run. `caution` scales calibrated gains down after a skip."""
    return {"skipped": 0, "skips_in_a_row": 0, "flat_queries": 0, "caution": 1.0}


def skipped(run: dict[str, Any]) -> dict[str, Any]:
    """The state after a skipped step: as before it, but for the counters."""
    counts = {key: run[key] + 1 for key in ("skipped", "skips_in_a_row")}
    return {**run, **counts, "caution": max(run["caution"] / 4, 1e-12)}


def succeeded(run: dict[str, Any], losses: list[float], sign: float) -> None:
    """Count an applied step whose probes returned `losses`."""
    flat = min(losses) == max(losses) and (len(losses) > 1 or sign * losses[0] == run["loss"])
    run["flat_queries"] = run["flat_queries"] + len(losses) if flat else 0
    run["skips_in_a_row"], run["caution"] = 0, min(1.0, 2 * run["caution"])
    run["steps"] += 1


def report(before: dict[str, Any], after: dict[str, Any], cause: str) -> None:
    """Warn or raise about the step between two states."""
    streak = after["skips_in_a_row"]
    if streak >= _SKIPS_ALLOWED:
        raise FloatingPointError(
            f"{streak} steps in a row were skipped: {cause} was not finite (NaN or infinity). "
            "The weights are those of the last good step. Check the data, lower lr or eps, or "
            "pass bounds with probe_inside=True if the loss is undefined somewhere."
        )
    if streak:
        _warn(f"Skipped a step: {cause} was non-finite (NaN or infinity). See opt.skipped.")
    elif before["flat_queries"] < _FLAT_QUERIES <= after["flat_queries"]:
        _warn(
            "Every probe keeps returning the same loss, so nothing can be learned. Usual causes: "
            "the closure reuses a prediction made outside it; it does not use these parameters; "
            "eps is too small for the dtype or for a quantized or piecewise-constant loss; or "
            "the loss is already at a flat minimum."
        )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)
