"""Several short runs, of which the most promising gets the rest of the budget.

An attack settles early on the wrong classes that it aims for, and seldom changes them. So the
losses of a short heat already hint at which start will end lowest.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

# All heats together take a sixth of the budget.
_PARTS, _MOST_STARTS = 6, 10
# In a shorter heat, or one with fewer queries than pixels, the losses are mostly noise.
_LEAST_QUERIES, _QUERIES_PER_IMAGE = 1000, 100
_SEED_GAP = 1_000_003


@dataclass(eq=False)
class Start:
    """One optimizer on its own δ."""

    delta: Tensor
    opt: Any
    shuffler: torch.Generator
    losses: list[float] = field(default_factory=list)  # the mean of each pass over the images

    def go_round(self, images: int, closure: Callable[[int], Any]) -> None:
        """Take a step on each image, in a shuffled order."""
        order = torch.randperm(images, generator=self.shuffler).tolist()
        self.losses.append(statistics.fmean(self.opt.step(closure(index)) for index in order))

    def recent_loss(self) -> float:
        """Return the objective over the last quarter of the passes, at no cost in queries."""
        recent = [loss for loss in self.losses[len(self.losses) * 3 // 4 :] if math.isfinite(loss)]
        return statistics.fmean(recent) if recent else math.inf


def entrants(budget: int, images: int, pixels: int) -> int:
    """Return how many starts can each get a trial run that is long enough to compare them."""
    shortest = max(_LEAST_QUERIES, _QUERIES_PER_IMAGE * images, pixels)
    return min(max(budget // (_PARTS * shortest), 1), _MOST_STARTS)


def heats(budget: int, starts: int, seed: int) -> list[tuple[int, int]]:
    """Return each start's seed, and the count of queries at which its trial run ends."""
    return [(seed + at * _SEED_GAP, (at + 1) * budget // (_PARTS * starts)) for at in range(starts)]
