"""Turns the labels of a file into classes, and refuses what is no class."""

import re
from collections import Counter
from collections.abc import Collection

from ..tables.table import TableError

# As spreadsheets and data frames write a whole number: 1, 1.0, 1,00 or 1E+00. But 1,000 is unclear.
_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)([.,](?!000$)0+)?|-?[0-9]([.,][0-9]+)?E\+0[0-9]")
_NUMBER = re.compile(r"[-+−]?[$€£]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)? ?[%$€£]?")
# Up to this many whole numbers are classes, as stars are. More must count up from 0 or 1.
_MOST_GRADES = 20
_OVERRULE = "If each of them really is one class, pass --classes."


def whole_number(label: str) -> str | None:
    """Return the label as a whole number's digits, or None if it is no whole number."""
    if not _WHOLE.fullmatch(label):
        return None
    if "E" not in label:
        return re.split("[.,]", label)[0]
    number = float(label.replace(",", "."))
    return str(int(number)) if number.is_integer() else None


def class_names(labels: Collection[str]) -> dict[str, str]:
    """Return each label's class. That is the label, unless all are whole numbers: then 1.0 is 1."""
    numbers = {each: number for each in labels if (number := whole_number(each)) is not None}
    return numbers if len(numbers) == len(labels) else {each: each for each in labels}


def check_spellings(labels: Collection[str]) -> None:
    """Raise if two labels of one file may or may not be the same class."""
    first: dict[str, str] = {}
    for label in sorted(labels):
        if (other := first.setdefault(whole_number(label) or label.casefold(), label)) != label:
            raise TableError(
                f"The labels {other!r} and {label!r} differ only in case or in how a number is "
                "written. Spell them one way, or give them different names."
            )


def check_are_classes(labels: Collection[str]) -> None:
    """Raise if they look like scores, or like several labels in one cell."""
    if scores := _scores(labels):
        raise TableError(
            f"The labels are numeric scores, such as {_some(scores)}, and finetune does not do "
            f"regression. Group them into a few named classes. {_OVERRULE}"
        )
    if lists := _lists(labels):
        raise TableError(
            f"Some cells hold several labels, such as {_some(lists)}, and finetune gives each text "
            f"just one. Keep one in each row, or tune a classifier for each. {_OVERRULE}"
        )


def _scores(labels: Collection[str]) -> list[str]:
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    if 2 * len(numbers) <= len(labels):
        return []
    wholes = {
        each: each if each.lstrip("+-").isdecimal() else whole_number(each) for each in numbers
    }
    if fractions := [label for label, whole in wholes.items() if whole is None]:
        return fractions
    values = {int(whole) for whole in wholes.values() if whole is not None}
    counts_up = min(values) in (0, 1) and max(values) - min(values) < len(values)
    is_percent = max(values) == 100
    return numbers if len(values) > _MOST_GRADES and (is_percent or not counts_up) else []


def _lists(labels: Collection[str]) -> list[str]:
    """Return the labels that share a part with another label. "Food, drink" alone is one class."""
    parts = {each: {part.strip(" []'\"") for part in re.split("[,;|]", each)} for each in labels}
    counts, known = Counter(part for each in parts.values() for part in each), set(labels)
    return [
        label
        for label, own in parts.items()
        if (len(own) > 1 and any(counts[part] > 1 for part in own) and not whole_number(label))
        or (len(words := set(re.split(r"[ /+&]+", label))) > 1 and words <= known)
    ]


def _some(labels: list[str]) -> str:
    return ", ".join(map(repr, sorted(labels)[:3]))
