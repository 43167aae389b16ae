"""What `finetune` and `predict` print about how good a model is."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

from ..finetuning.examples import Examples, Prompt
from ..finetuning.task import Scores

# In tokens. No more of an answer would be printed.
LONGEST_ANSWER = 128
# How many answers are shown, and how many characters of each.
_ANSWERS, _WIDTH = 3, 200
_MOST_CLASSES = 30


class Answer(NamedTuple):
    """What the model wrote for a prompt, and what it should have."""

    prompt: Prompt
    wanted: str
    written: str


def summary(scores: Scores, examples: Examples) -> str:
    """Format the scores as one line."""
    if scores.predictions is None:
        return f"loss {scores.loss:.4f}, {exact_match(scores.right)}"
    labels = [label for _, label in examples]
    return f"loss {scores.loss:.4f}, {accuracy(labels, scores.predictions)}"


def exact_match(right: Sequence[bool]) -> str:
    """Return the share of answers that are right as a whole."""
    return f"exact match {fmean(right):.1%} ({sum(right):,} of {len(right):,})"


def accuracy(labels: Sequence[Any], predictions: Sequence[str]) -> str:
    """Format the accuracy, and the macro-F1 over the classes that are true or predicted."""
    true, said = Counter(labels), Counter(predictions)
    found = Counter(a for a, b in zip(labels, predictions) if a == b)
    f1 = fmean(2 * found[name] / (true[name] + said[name]) for name in true | said)
    return f"accuracy {found.total() / len(labels):.1%}, macro-F1 {f1:.3f}"


def recalls(labels: Sequence[Any], predictions: Sequence[str]) -> list[str]:
    """Return each class's recall, the lowest first, and the accuracy that needs no model."""
    true, found = Counter(labels), Counter(a for a, b in zip(labels, predictions) if a == b)
    names = sorted(true, key=lambda name: (found[name] / true[name], name))
    lines = [
        f"  recall {found[name] / true[name]:6.1%} ({found[name]:,} of {true[name]:,}) for {name!r}"
        for name in names[:_MOST_CLASSES]
    ]
    if rest := names[_MOST_CLASSES:]:
        lines.append(f"  and {len(rest):,} classes with no lower recall")
    ((name, count),) = true.most_common(1)
    return [*lines, f"  the commonest class, {name!r}, has {count / len(labels):.1%} of the rows"]


def to_show(right: Sequence[bool]) -> list[int]:
    """Return the numbers of a few answers: a right one if there is any, and then wrong ones."""
    order = sorted(range(len(right)), key=right.__getitem__)
    first = [at for at in order if right[at]][:1]
    return (first + [at for at in order if at not in first])[:_ANSWERS]


def answers(some: Sequence[Answer]) -> list[str]:
    """Format each answer beside the right one.

    Quoting shows spaces, and keeps control characters inert.
    """
    lines = []
    for prompt, wanted, written in some:
        last = prompt if isinstance(prompt, str) else [*prompt][-1]["content"]
        lines += [
            f"  prompt: {'...' * (len(last) > _WIDTH)}{last[-_WIDTH:]!r}",
            f"    right: {_start(wanted)}",
            f"    model: {_start(written)}",
        ]
    return lines


def _start(text: str) -> str:
    return f"{text[:_WIDTH]!r}{'...' * (len(text) > _WIDTH)}"
