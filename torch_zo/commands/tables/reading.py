"""Opens a file, and finds the wanted columns in it."""

import codecs
import json
import re
from collections.abc import Sequence
from pathlib import Path

from . import delimited
from .table import Record, Table, TableError, plain

# The header may follow title lines.
_MOST_TITLE_LINES = 20


def read(path: Path, layouts: Sequence[Sequence[str]], encoding: str | None = None) -> Table:
    """The table, if it has all the columns of one of these layouts. The first that fits wins."""
    content = _decode(path, encoding)
    if path.suffix.lower() == ".jsonl" or re.match(r'\s*(\[\s*)?\{\s*"', content):
        return _with_layout(path, _json_records(path, content), layouts, content)
    lines = delimited.split_lines(content)
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in delimited.separators(line):
            if _layout(delimited.header(line, separator), layouts):
                records = delimited.records(path, lines, start, separator)
                return _with_layout(path, records, layouts, content)
    raise _no_columns(path, layouts, content)


def _layout(names: Sequence[str], layouts: Sequence[Sequence[str]]) -> tuple[str, ...]:
    spelled = {plain(name): name for name in names}
    fitting = (each for each in layouts if all(plain(name) in spelled for name in each))
    return tuple(spelled[plain(name)] for name in next(fitting, ()))


def _with_layout(
    path: Path, records: list[Record], layouts: Sequence[Sequence[str]], content: str
) -> Table:
    if not records:
        raise TableError(f"{path} has no rows.")
    names = list(dict.fromkeys(name for record in records for name in record.cells))
    if not (columns := _layout(names, layouts)):
        raise _no_columns(path, layouts, content)
    for column in columns:
        if sum(plain(name) == plain(column) for name in names) > 1:
            raise TableError(f"{path}: two columns share the name {column!r}; rename one.")
    return Table(path, columns, records)


def _no_columns(path: Path, layouts: Sequence[Sequence[str]], content: str) -> TableError:
    wanted = ", or ".join(" and ".join(map(repr, layout)) for layout in layouts)
    return TableError(
        f"{path}: found no header or keys with the columns {wanted}; the file starts with "
        f"{content[:80]!r}. Rename them, or name yours with a flag such as --text-column."
    )


def _json_records(path: Path, content: str) -> list[Record]:
    if content.lstrip().startswith("["):
        raise TableError(f"{path} is one JSON array. Write it as JSON Lines: one object a line.")
    records = []
    for number, line in enumerate(delimited.split_lines(content), 1):
        try:
            if line.strip():
                records.append(Record(number, {**json.loads(line.lstrip("\ufeff"))}))
        except (ValueError, TypeError, RecursionError) as error:
            raise TableError(
                f"{path}, line {number}: not a JSON object ({getattr(error, 'msg', error)}). JSON "
                "Lines has one whole object on each line."
            ) from error
    return records


def _decode(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}.") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TableError(f"{path} is a workbook or an archive. Save the sheet as CSV UTF-8.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    advice = "Save it as UTF-8, or name its encoding, as in --encoding cp1252."
    try:
        content = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        raise TableError(f"{path} is not {encoding or 'UTF-8'} text ({error}). {advice}") from error
    if "\0" in content[:4]:
        raise TableError(f"{path} holds NUL bytes, as UTF-16 without a mark does. {advice}")
    return content.lstrip("\ufeff").rstrip("\x1a")
