"""Texts with their labels, or prompts with their completions, and the batches of a run."""

import itertools
import random
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from .. import fingerprints

# Templates and data sets know the reasoning before an answer by any of these names.
REASONING = "reasoning_content", "reasoning", "thinking"


@dataclass(frozen=True, slots=True, repr=False)
class Chat:
    """The first `count` of some messages. All the turns of one conversation share their list."""

    messages: list[dict[str, Any]]
    count: int
    # The template's options, such as the tools.
    options: dict[str, Any] = field(default_factory=dict)
    needs_template: bool = True  # An instruction can also be put to a model as plain text.

    def first(self, count: int) -> "Chat":
        """Return the conversation up to its first `count` messages."""
        return replace(self, count=count)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return itertools.islice(self.messages, self.count)

    def __repr__(self) -> str:
        return repr([*self])


Item = TypeVar("Item")
Prompt = str | Chat
# A text and its label, or a prompt and its completion. A completion is text, or a whole message if
# it has reasoning or tool calls.
Example = tuple[Any, Any]
Examples = list[Example]


def fingerprint(examples: Examples) -> str:
    """Return a digest of the examples in their order."""
    return fingerprints.of_values(
        [[*given], wanted, *filter(None, [given.options])]
        if isinstance(given, Chat)
        else [given, wanted]
        for given, wanted in examples
    )


def batch_at(
    examples: Examples, step: int, size: int, seed: int, stratified: bool = False
) -> Examples:
    """Return a step's batch, which depends only on the step and the seed.

    Its rows have similar lengths.

    Length may go with the label. A `stratified` batch has its share of each label all the same.
    """
    draw = random.Random(f"{seed} {step}")
    pool = draw.sample(examples, min(8 * size, len(examples)))
    pool.sort(key=lambda example: len(str(example[0])))
    if stratified:
        pool = spread_evenly(pool, [label for _, label in pool], draw.random)
    start = size * draw.randrange(max(1, len(pool) // size))
    return pool[start : start + size]


def spread_evenly(items: list[Item], labels: list[str], offset: Callable[[], float]) -> list[Item]:
    """Order the items so that any stretch of them has each label in about its proportion.

    Each label's items keep their order. `offset` places one within its share, from 0 to 1.
    """
    totals, seen, quantiles = Counter(labels), Counter[str](), []
    for label in labels:
        seen[label] += 1
        quantiles.append((seen[label] - offset()) / totals[label])
    return [items[at] for at in sorted(range(len(items)), key=quantiles.__getitem__)]
