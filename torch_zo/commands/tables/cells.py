"""What a cell holds: a text, a label, or something in JSON."""

import json
import re
import unicodedata
from typing import Any

from .table import Record, Table


class LeftOut(Exception):
    """The row cannot be used, though the file is sound. The argument says why."""


def is_blank(record: Record, column: str | None) -> bool:
    """True if the column or the cell is missing, or the cell has only spaces."""
    value = None if column is None else record.cells.get(column)
    return value is None or value != value or (isinstance(value, str) and not value.strip())


def text(table: Table, record: Record, column: str) -> str:
    """Return the cell as it was written. A number or a truth value is spelled as in JSON."""
    if is_blank(record, column):
        raise LeftOut(f"{column!r} is empty")
    value = record.cells[column]
    if isinstance(value, list | dict | bytes):
        raise table.error(record, f"{column!r} must be one text or number, not {value!r:.80}.")
    written = json.dumps(value) if isinstance(value, int | float) else str(value)
    check_characters(table, record, column, written)
    return written


def check_characters(table: Table, record: Record, column: str, written: str) -> None:
    """Refuse half of a surrogate pair, which JSON can hold and no tokenizer takes."""
    if re.search("[\ud800-\udfff]", written):
        raise table.error(
            record, f"{column!r} has half of a character, such as \\ud83d. Remove it."
        )


def optional_text(table: Table, record: Record, name: str) -> str:
    """Return the text in an optional column, or "" if the file lacks that column."""
    column = table.column(name)
    return "" if column is None or is_blank(record, column) else text(table, record, column)


def label(table: Table, record: Record, column: str) -> str:
    """Return the cell as a label. It is normalized, so that labels which look alike are alike."""
    if isinstance(value := record.cells.get(column), list):
        raise table.error(
            record,
            f"{column!r} is a list, {value!r:.80}. Several labels for one text are not supported; "
            "give each row one label, as text.",
        )
    return tidied(text(table, record, column))


def tidied(text: str) -> str:
    """Return the text with its spaces and accents in one normal form."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def structured(table: Table, record: Record, column: str | None) -> Any:
    """Return a list or an object, which a CSV, a TSV or a sheet holds as JSON.

    None if it is blank.
    """
    if column is None or is_blank(record, column):
        return None
    value = record.cells[column]
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise table.error(
            record,
            f"{column!r} must be a JSON list or object, with double quotes. It is {value!r:.80}.",
        ) from error
