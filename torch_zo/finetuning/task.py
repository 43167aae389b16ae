"""What training needs of a model and its loss."""

import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor, nn

# Texts and their labels, or prompts and their completions.
Examples = list[tuple[Any, str]]


class Task(Protocol):
    """`model` is what an optimizer tunes."""

    model: nn.Module
    stratified: bool  # whether its batches are

    def begin(self, examples: Examples) -> None:
        """Called before a run, and again before its checkpoint is loaded. It draws nothing."""

    def closure(self, examples: Examples, reduction: str) -> Callable[[], Tensor]:
        """Their loss: the "mean", or for "none" one for each row or token."""

    def evaluate(self, examples: Examples) -> tuple[float, float]:
        """Mean loss and accuracy."""

    def save(self, folder: Path) -> None:
        """The model and its tokenizer. Training cannot go on afterwards."""


def batch_at(
    examples: Examples, step: int, size: int, seed: int, stratified: bool = False
) -> Examples:
    """Examples of similar length, which waste little padding; a function of the step, to resume.

    Length may go with the label. A `stratified` batch has its share of each label all the same.
    """
    draw = random.Random(f"{seed} {step}")
    pool = draw.sample(examples, min(8 * size, len(examples)))
    pool.sort(key=lambda example: len(str(example[0])))
    if stratified:
        totals, seen = Counter(label for _, label in pool), Counter[str]()

        def quantile(example: tuple[Any, str]) -> float:
            seen[example[1]] += 1
            return (seen[example[1]] - draw.random()) / totals[example[1]]

        pool.sort(key=quantile)
    start = size * draw.randrange(max(1, len(pool) // size))
    return pool[start : start + size]
