"""Opens a file in the format that its name gives, and finds the wanted columns in it."""

import gzip
import io
import json
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import delimited, workbook
from .table import Layouts, Record, Table, TableError, layout_in

FORMATS = "CSV, TSV, JSON, JSON Lines, Parquet or xlsx, which may be gzipped"
_JSON = ".json", ".jsonl", ".ndjson"
_UNREAD = ".xls", ".xlsb", ".ods", ".numbers", ".zip", ".bz2", ".xz", ".zst", ".arrow", ".feather"


def read(path: Path, layouts: Layouts, encoding: str | None = None) -> Table:
    """Return the table, if it has all the columns of one of these layouts.

    The first that fits wins.
    """
    suffix, raw, start = Path(path.name.lower().removesuffix(".gz")).suffix, _bytes(path), ""
    if suffix in _UNREAD:
        raise TableError(f"{path} is in a format that cannot be read. Save it as {FORMATS}.")
    if suffix in (".parquet", ".xlsx", ".xlsm"):
        table = _binary(path, suffix, raw, layouts)
    else:
        content = _text(path, raw, encoding)
        is_json = suffix in _JSON or re.match(r'\s*(\[\s*)?\{\s*"', content)
        table = _json(path, content) if is_json else delimited.read(path, content, layouts)
        start = f"; the file starts with {content[:80]!r}"
    if table is not None and not table.records:
        raise TableError(f"{path} has no rows.")
    if table is None or not (columns := layout_in(table.names, layouts)):
        wanted = ", or ".join(" and ".join(map(repr, layout)) for layout in layouts)
        raise TableError(
            f"{path}: found no header or keys with the columns {wanted}{start}. Rename them, or "
            "name yours with a flag such as --text-column. If the text looks garbled, pass "
            "--encoding."
        )
    for column in columns:
        table.column(column)  # It raises if two share the name.
    return replace(table, columns=columns)


def _bytes(path: Path) -> bytes:
    try:
        raw = path.read_bytes()
        return gzip.decompress(raw) if path.suffix.lower() == ".gz" else raw
    except (OSError, EOFError, zlib.error) as error:
        raise TableError(
            f"Cannot read {path}: {getattr(error, 'strerror', 0) or error}."
        ) from error


def _text(path: Path, raw: bytes, encoding: str | None) -> str:
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise TableError(
            f"{path} is not {encoding or 'UTF-8'} text ({error}). Save it as UTF-8, or name its "
            "encoding, as in --encoding cp1252 or --encoding utf-16. If it is no text, its name "
            "must end in .parquet, .xlsx or .gz."
        ) from error


def _binary(path: Path, suffix: str, raw: bytes, layouts: Layouts) -> Table | None:
    try:
        if suffix != ".parquet":
            return workbook.read(path, io.BytesIO(raw), layouts)
        import pyarrow.parquet

        rows = pyarrow.parquet.ParquetFile(io.BytesIO(raw)).read().to_pylist()
    except (TableError, ImportError):
        raise
    except Exception as error:  # Damage shows as any of a dozen types.
        raise TableError(
            f"{path} is damaged, or is no {suffix} file ({error}). Export it again."
        ) from error
    cells = ({name: _without_nulls(value) for name, value in row.items()} for row in rows)
    return Table(path, (), [Record(*each) for each in enumerate(cells, 1)], unit="row")


def _without_nulls(value: Any) -> Any:
    """Remove the nulls that Parquet adds, when it gives each object in a column the keys of all."""
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return [*map(_without_nulls, value)] if isinstance(value, list) else value


def _json(path: Path, content: str) -> Table:
    """Parse an array of objects, or objects that follow each other, usually one a line."""
    decoder, space = json.JSONDecoder(), re.compile(r"[\s\ufeff]*")
    records, line, counted, end = [], 1, 0, 0
    while (start := _end_of(space, content, end)) < len(content):
        line, counted = line + content.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(content, start)
        except (ValueError, RecursionError) as error:
            # A line that was cut short fails only on the next one.
            line = getattr(error, "lineno", line) if content[start] == "[" else line
            raise TableError(
                f"{path}, line {line}: not valid JSON ({error}). The file "
                "must be an array of objects, or have one object on each line."
            ) from error
        records.append(Record(line, value))
    table = Table(path, (), records)
    if len(records) == 1 and isinstance(items := records[0].cells, list):
        table = Table(path, (), [Record(*each) for each in enumerate(items, 1)], unit="item")
    for record in table.records:
        if not isinstance(record.cells, dict):
            raise table.error(record, f"not a JSON object, but {record.cells!r:.80}.")
    return table


def _end_of(pattern: re.Pattern[str], content: str, start: int) -> int:
    return found.end() if (found := pattern.match(content, start)) else start
