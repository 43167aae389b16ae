"""The losses of a run so far, its best weights, and the rule that stops it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

# The step of the model as it was loaded. At step 0, a new head has been given its first weights.
START = -1
# Evaluations are this many steps apart for each held-out batch, but at least this many steps, and
# at most an epoch.
_GAP_PER_BATCH, _LEAST_GAP = 2, 10
# By default a run stops when this many steps, and this many evaluations, bring no lower loss.
# The first steps are long, and the loss may rise for some dozens before it falls.
_PATIENT_STEPS, _PATIENT_EVALUATIONS = 100, 4


class Best(NamedTuple):
    """The weights with the lowest held-out loss. It holds those that had changed by then."""

    step: int
    forwards: int
    loss: float
    weights: dict[str, Tensor]


@dataclass(frozen=True)
class Progress:
    """The losses so far, and the weights that may be saved in place of the latest.

    An evaluation replaces it whole, so that an interrupt cannot leave half of one.
    """

    best: Best
    held_out: tuple[tuple[int, int, float], ...]  # the step, the forwards and the loss
    training: list[tuple[int, float]] = field(default_factory=list)  # the forwards and the loss
    average: dict[str, Tensor] = field(default_factory=dict)  # see averaging.py

    @classmethod
    def starting_at(cls, loss: float) -> "Progress":
        """Return the progress of a new run, whose starting model has this held-out loss."""
        return cls(Best(START, 0, loss, {}), ((START, 0, loss),))

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Progress":
        """Rebuild the progress from what `saved` gave."""
        return cls(Best(*saved["best"]), saved["held_out"], saved["training"], saved["average"])

    def saved(self) -> dict[str, Any]:
        """Return the progress as tensors and plain values."""
        return vars(self) | {"best": (*self.best,)}

    def after(
        self, step: int, forwards: int, loss: float, weights: dict[str, Tensor]
    ) -> "Progress":
        """Return the progress after one more evaluation. It copies the weights if they are best."""
        best = self.best
        if loss < best.loss or (math.isnan(best.loss) and math.isfinite(loss)):
            copies = {name: weight.to("cpu", copy=True) for name, weight in weights.items()}
            best = Best(step, forwards, loss, copies)
        return replace(self, best=best, held_out=(*self.held_out, (step, forwards, loss)))

    def has_stalled(self, gap: int, patience: int | None) -> bool:
        """True if the evaluations at every `gap` steps have long found nothing lower.

        One at the end of a budget does not count, so that where a run stops does not depend on
        how it was divided.
        """
        regular = [each for each in self.held_out if each[0] == START or not each[0] % gap]
        lowest = min(regular, key=lambda each: math.inf if math.isnan(each[2]) else each[2])
        usual = max(_PATIENT_STEPS, _PATIENT_EVALUATIONS * gap)
        return regular[-1][0] - max(lowest[0], 0) >= (patience or usual)


def gap_between_evaluations(train: int, held_out: int, batch_size: int) -> int:
    """Return the number of steps between evaluations, for these numbers of examples."""
    wanted = max(_GAP_PER_BATCH * math.ceil(held_out / batch_size), _LEAST_GAP)
    return min(wanted, math.ceil(train / batch_size))
