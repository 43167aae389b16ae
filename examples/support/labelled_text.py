"""Reads (text, label) rows from a TSV or CSV file, as people and spreadsheets save them."""

import codecs
import csv
import io
import unicodedata
from pathlib import Path
from typing import Any

SEPARATORS = "\t,;|"


class TableError(ValueError):
    """The file cannot be read without guessing."""


def read_rows(
    path: Path, text: str = "sentence", label: str = "label", encoding: str | None = None
) -> list[tuple[str, str]]:
    """The two named columns. The header may follow title lines; blank rows are skipped."""
    content, wanted = _decode(path, encoding), [_plain(text), _plain(label)]
    lines = io.StringIO(content, newline=None).readlines()
    for start, line in enumerate(lines[:20]):
        for separator in SEPARATORS:
            header = [_plain(cell) for cell in next(_reader([line], separator, False), [])]
            if all(name in header for name in wanted):
                if any(header.count(name) > 1 for name in wanted):
                    raise TableError(f"{path}: two columns share a name; rename one.")
                return _body(path, lines, start, separator, header, wanted)
    first = lines[0].strip()[:80] if lines else ""
    raise TableError(
        f"{path}: found no header with the columns {text!r} and {label!r}; the file starts with "
        f"{first!r}. Add a header, or name the columns with --text-column and --label-column."
    )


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
    advice = "Save it as UTF-8, or name its encoding, as in --encoding cp1252."
    try:
        content = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        raise TableError(f"{path} is not {encoding or 'UTF-8'} text ({error}). {advice}") from error
    if "\0" in content:
        raise TableError(f"{path} holds NUL bytes, as UTF-16 without a mark does. {advice}")
    return unicodedata.normalize("NFC", content.lstrip("\ufeff").rstrip("\x1a"))


def _plain(cell: str) -> str:
    return " ".join(cell.split()).casefold()


def _reader(lines: list[str], separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _records(
    path: Path, lines: list[str], start: int, separator: str
) -> list[tuple[int, list[str]]]:
    reader = _reader(lines[start + 1 :], separator, True)
    try:
        records = [(start + 1 + reader.line_num, cells) for cells in reader]
        # In a plain TSV a quote is only a character, and pairing two would swallow rows.
        if separator != "\t" or not any("\t" in c and "\n" in c for _, row in records for c in row):
            return records
    except csv.Error as error:
        if separator != "\t":
            raise TableError(
                f"{path}, line {start + 1 + reader.line_num}: unbalanced quotes ({error}). "
                'Inside quoted text, write a quote as "".'
            ) from error
    return [(n, line.split("\t")) for n, line in enumerate(lines[start + 1 :], start + 2)]


def _body(
    path: Path, lines: list[str], start: int, separator: str, header: list[str], wanted: list[str]
) -> list[tuple[str, str]]:
    columns, rows = [header.index(name) for name in wanted], []
    for number, cells in _records(path, lines, start, separator):
        cells = [" ".join(cell.split()) for cell in cells]
        if not any(cells) or [_plain(cell) for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise TableError(
                f"{path}, line {number}: more cells than the header has. Put text that holds "
                f"{separator!r} in quotes."
            )
        text, label = (cells[i] if i < len(cells) else "" for i in columns)
        if not text or not label:
            missing = wanted[bool(text)]
            raise TableError(f"{path}, line {number}: no {missing!r}. Fill it in or drop the row.")
        rows.append((text, _class_name(label)))
    if not rows:
        raise TableError(f"{path} has a header and no rows.")
    return rows


def _class_name(label: str) -> str:
    """Spreadsheets and data frames may write the class 1 as 1.0, 1,00 or 1E+00."""
    try:
        number = float(label.replace(",", "."))
    except ValueError:
        return label
    thousands = label[-4:] in (",000", ".000")
    return str(int(number)) if number.is_integer() and not thousands else label
