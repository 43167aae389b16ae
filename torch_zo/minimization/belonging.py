"""Checks that a saved search is of the present function, by measuring one of its points again.

Those calls are outside the budget, so that a resumed run ends as an unbroken one would.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.probing.randomness import Bookmark
from .function import Answer, Value
from .search import Search

# Chosen: in noise, a saved value fits if it lies within three ranges of up to eight new ones. For
# Gaussian noise the chance that it does not is below one in 10,000.
_MOST_CALLS, _RANGES = 8, 3
# Chosen: the first loss suggests the size of a loss's terms, but only up to this. A poor start can
# have a loss whose rounding exceeds the whole minimum.
_LARGEST_TERMS = 100.0


class Witness(NamedTuple):
    """A point, and the loss and the constraints' values that the saved search found there."""

    x: Tensor
    numbers: Tensor


def mismatch(search: Search) -> str:
    """After `resume`, say how the function differs from the saved run's, or return ""."""
    witnesses, bookmark, found = _witnesses(search), Bookmark([]), ""
    try:
        for witness in witnesses:
            if not (found := _disagreement(search, witness)):
                break
    finally:
        bookmark.rewind()
    return found


def _witnesses(search: Search) -> list[Witness]:
    """Choose the saved points to measure again.

    One that agrees is enough. In noise there are two, since either may be an outlier.
    """
    state = search.state
    if state.noisy or search.tuned:  # The lowest loss may be luck.
        known = [(state.first, state.first_loss), (state.x, state.loss)][: 1 + state.noisy]
    else:
        known = [(state.best, state.best_loss)]
    found = [Witness(x, _numbers(search, search.sign * v)) for x, v in known if math.isfinite(v)]
    if not state.noisy and (centre := search.centre_value()) is not None:
        return [Witness(state.x, _numbers(search, centre))]
    recorded = (Witness(x, _numbers(search, value)) for x, value, _ in search.ledger.recorded)
    return found or [each for each in recorded if each.numbers.isfinite().all()][:1]


def _disagreement(search: Search, witness: Witness) -> str:
    saved, rows = witness.numbers, list[Tensor]()
    for _ in range(_MOST_CALLS):
        value, dtype = _measure(search, witness.x)
        if not (row := _numbers(search, value)[: len(saved)]).isfinite().all():
            continue
        rows.append(row)
        low, high = torch.stack(rows).aminmax(dim=0)
        slack = _RANGES * (high - low) + _rounding(search, saved, dtype)
        if ((low - slack <= saved) & (saved <= high + slack)).all():
            return ""
    now = rows[-1] if rows else saved * math.nan
    at = int((now - saved).abs().argmax())
    return f"{'a constraint' if at else 'the loss'} was {saved[at]:.8g} and is now {now[at]:.8g}"


def _rounding(search: Search, saved: Tensor, dtype: torch.dtype) -> Tensor:
    """Return how much another machine's arithmetic may change each value.

    One near zero is a sum of larger terms.
    """
    state = search.state
    eps = max(torch.finfo(each).eps for each in (dtype, state.x.dtype))
    least = torch.full_like(saved, search.limits.tolerance)
    least[0] = eps**0.75 * min(abs(state.first_loss), _LARGEST_TERMS)
    return eps**0.5 * saved.abs() + least


def _measure(search: Search, x: Tensor) -> Answer:
    answers: list[Answer] = []
    search.ledger.caller([x], lambda _, answer: answers.extend([answer] if answer else []))
    return answers[0]


def _numbers(search: Search, value: Value) -> Tensor:
    """Return the loss, and then each constraint's value."""
    loss = torch.tensor(
        [search.ledger.function.summary(value)[0]], dtype=torch.float64, device="cpu"
    )
    sides = value[1:] if isinstance(value, tuple) else ()
    return torch.cat([loss, *(each.cpu().double() for each in sides)])
