"""Calls the reward functions, and turns their scores into advantages."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .... import checks
from .functions import RewardFunction, name_of, start
from .prompts import Row

# Rewards that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-6


class RewardError(RuntimeError):
    """A reward function raised, or returned something other than a score for each completion."""


class Rewards:
    """Weighted functions. A score that is None or not finite counts as missing, and is NaN."""

    def __init__(
        self, functions: Sequence[RewardFunction], weights: Sequence[float] | None
    ) -> None:
        self._functions = functions
        weights = [1.0] * len(self._functions) if weights is None else weights
        self._weights = torch.tensor(weights, dtype=torch.float64)
        if len(weights) != len(self._functions) or not self._weights.isfinite().all():
            raise ValueError(
                f"reward_weights needs a finite number for each of the {len(self._functions)} "
                f"reward functions; got {weights}."
            )
        names = [name_of(function) for function in self._functions]
        self.names = [f"{n}_{i}" if names.count(n) > 1 else n for i, n in enumerate(names)]
        self._warned: set[str] = set()

    def score(self, rows: Sequence[Row], **given: Any) -> Tensor:
        """Return scores with a column for each function.

        Each gets `given` and the rows' columns as keywords.
        """
        keys = dict.fromkeys(key for row in rows for key in row)
        columns = {key: [row.get(key) for row in rows] for key in keys}
        keywords = {"prompts": columns.pop("prompt"), **columns, **given}
        pending, scores = [], []
        for name, function in zip(self.names, self._functions):
            with _blamed(name, keywords), torch.no_grad():
                pending.append(start(function, keywords))
        for name, wait in zip(self.names, pending):
            with _blamed(name, keywords):
                result = wait()
            scores.append(self._checked(name, result, keywords))
        return torch.tensor(scores, dtype=torch.float64).T

    def totals(self, scores: Tensor) -> Tensor:
        """Return each completion's weighted sum, which is NaN if it has no score at all."""
        return (scores * self._weights).nansum(1).masked_fill(scores.isnan().all(1), math.nan)

    def advantages(self, scores: Tensor, group: int) -> Tensor:
        """Return the totals, standardized in each group.

        A missing score counts as its group's mean.
        """
        scores = (scores * self._weights).view(-1, group, len(self.names))
        centred = (scores - scores.nanmean(1, keepdim=True)).nansum(2)
        spread = centred.std(1, keepdim=True)
        equal = spread <= _ROUNDING * scores.nan_to_num().abs().amax((1, 2)).unsqueeze(1)
        return (centred / spread).masked_fill(equal, 0).flatten()

    def _checked(self, name: str, result: Any, keywords: dict[str, Any]) -> list[float]:
        count = len(keywords["prompts"])
        try:
            scores = [math.nan if each is None else float(each) for each in result]
        except (TypeError, ValueError):
            scores = []
        if len(scores) != count or isinstance(result, str | Mapping):
            raise RewardError(
                f"The reward function {name!r} must return a list of {count} numbers, one for each "
                f"completion. It returned {result!r:.200}."
            )
        missing = [at for at, score in enumerate(scores) if not math.isfinite(score)]
        if missing and name not in self._warned:
            self._warned.add(name)
            checks.warn(
                f"The reward function {name!r} gave None, NaN or infinity for {len(missing)} of "
                f"{count} completions, such as {keywords['completions'][missing[0]]!r:.200}. Such "
                "a score counts as its group's mean. To discourage a completion, return a low one."
            )
        return [score if math.isfinite(score) else math.nan for score in scores]


@contextmanager
def _blamed(name: str, keywords: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RewardError(
            f"The reward function {name!r} raised {type(error).__name__}: {error}. It gets the "
            f"keywords {', '.join(keywords)}, and may return None for a completion that it cannot "
            "score."
        ) from error
