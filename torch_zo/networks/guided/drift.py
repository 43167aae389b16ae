"""Warns when the loss climbs again. A bias does not average out, so a long run can lose ground."""

from dataclasses import replace

from ... import checks
from ...core.step import Step
from .state import Guide

# Chosen: the first comparison is of updates 33 to 64 with 65 to 128.
_FIRST_UPDATES = 128
# Chosen: a rise counts if it exceeds 4 standard errors, and 2% of the first loss.
_STANDARD_ERRORS, _OF_FIRST = 4, 0.02


def noted(guide: Guide, step: Step) -> Guide:
    """With this step's loss."""
    loss, last = step.probe.loss, step.run.loss
    change = 0.0 if last is None else loss - step.probe.sign * last
    return replace(guide, recent=guide.recent + loss, jitter=guide.jitter + change * change)


def review(guide: Guide, first_loss: float | None) -> None:
    """Once `updates` has doubled: compare the mean loss since then with that of the span before."""
    count = guide.updates / 2
    if guide.updates < _FIRST_UPDATES or first_loss is None:
        return
    recent, earlier = guide.recent / count, guide.earlier / (count / 2)
    # Successive differences give the variance of the noise, whatever the trend (von Neumann).
    error = (guide.jitter / (2 * count) * (1 / count + 2 / count)) ** 0.5
    if recent - earlier > max(_STANDARD_ERRORS * error, _OF_FIRST * abs(first_loss)):
        checks.warn(
            f"The mean loss has worsened again, by {recent - earlier:.3g} over {count:.0f} "
            "guided steps. If the data changed, call opt.reset() at the change. Otherwise their "
            "bias is building up: go back to the checkpoint with the best held-out loss."
        )
