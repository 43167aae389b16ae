"""What a cell means: a text, a label or a chat."""

import json
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ... import checks
from .table import Record, Table, plain

Chat = list[dict[str, Any]]
# As spreadsheets and data frames write a whole number: 1, 1.0, 1,00 or 1E+00. But 1,000 is unclear.
_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)([.,](?!000$)0+)?|-?[0-9]([.,][0-9]+)?E\+0[0-9]")


def is_blank(record: Record, column: str) -> bool:
    """Whether the cell is missing, or has only spaces."""
    value = record.cells.get(column)
    return value is None or value != value or (isinstance(value, str) and not value.strip())


def text(table: Table, record: Record, column: str) -> str:
    """As it was written. A number or a truth value is spelled as in JSON."""
    value = record.cells.get(column)
    if is_blank(record, column):
        raise table.error(record, f"no {column!r}. Fill it in or drop the row.")
    if isinstance(value, list | dict):
        raise table.error(record, f"{column!r} must be one text or number, not {value!r:.80}.")
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise table.error(
            record, f"{column!r} has half of a character, such as \\ud83d. Remove it."
        )
    return value if isinstance(value, str) else json.dumps(value)


def label(table: Table, record: Record, column: str) -> str:
    """Tidied, so that labels which look alike are alike."""
    return tidied(text(table, record, column))


def tidied(text: str) -> str:
    """With its spaces and accents in one form."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def class_names(labels: Iterable[str]) -> dict[str, str]:
    """Each label's class. That is the label, unless all are whole numbers: then 1.0 is 1."""
    numbers = {each: whole_number(each) for each in labels}
    names = {each: number for each, number in numbers.items() if number is not None}
    if len(names) < len(numbers):
        return {each: each for each in numbers}
    for name in set(names.values()):
        if len(alike := sorted(each for each in names if names[each] == name)) > 1:
            checks.warn(
                f"The labels {alike} count as one class, {name}. Rename them if they differ."
            )
    return names


def whole_number(label: str) -> str | None:
    """Its digits, if it is one."""
    if not _WHOLE.fullmatch(label):
        return None
    if "E" not in label:
        return re.split("[.,]", label)[0]
    number = float(label.replace(",", "."))
    return str(int(number)) if number.is_integer() else None


def chat(table: Table, record: Record, column: str) -> Chat:
    """A list of messages, with roles in lower case. In a CSV or TSV it is written as JSON."""
    value = record.cells.get(column)
    try:
        messages: Any = json.loads(value) if isinstance(value, str) else value
        if messages and all(
            isinstance(m["role"], str) and isinstance(m["content"], str) for m in messages
        ):
            return [message | {"role": plain(message["role"])} for message in messages]
    except (ValueError, TypeError, KeyError):
        pass
    raise table.error(
        record,
        f'{column!r} must be a JSON list such as [{{"role": "user", "content": "Hi"}}], with text '
        f"in each role and content. It is {value!r:.80}.",
    )


def prompt(table: Table, record: Record, column: str) -> str | Chat:
    """Text, or in JSON Lines also a chat."""
    read = chat if isinstance(record.cells.get(column), list) else text
    return read(table, record, column)
