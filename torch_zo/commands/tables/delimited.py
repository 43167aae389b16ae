"""CSV and TSV, as `csv.writer`, spreadsheets and people write them."""

import csv
import io
import re
from pathlib import Path

from ... import checks
from .table import Record, TableError, plain

# In characters. The csv module's own limit is 131,072.
LONGEST_CELL = 10_000_000
_SEPARATORS = "\t,;|"
# For a single column. It is the unit separator of ASCII, which no text has.
_NO_SEPARATOR = "\x1f"
_QUOTED_CELL = re.compile(r'(?<![^\t\r\n])"(?:[^"]++|"")*+"')
# The line on which a row starts, and its cells.
Rows = list[tuple[int, list[str]]]


def split_lines(content: str) -> list[str]:
    """With their ends. Only CR and LF end a line, where `str.splitlines` knows others."""
    return io.StringIO(content, newline="").readlines()


def separators(line: str) -> list[str]:
    """Those that a header may have. One with a single column has none to go by."""
    return [each for each in _SEPARATORS if each in line] or [""]


def header(line: str, separator: str) -> list[str]:
    """The names in a line, if it is a header."""
    try:
        return next(csv.reader([line], delimiter=separator or ",", skipinitialspace=True), [])
    except csv.Error:
        return []


def records(path: Path, lines: list[str], start: int, separator: str) -> list[Record]:
    """Those below the header at `start`. Blank rows, and the header again, are skipped."""
    names, found = header(lines[start], separator), []
    keys, plain_names = _distinct(names), list(map(plain, names))
    for line, cells in _rows(path, lines, start, separator, len(names)):
        if not "".join(cells).strip() or (separator and list(map(plain, cells)) == plain_names):
            continue
        if "".join(cells[len(names) :]).strip():
            raise TableError(
                f"{path}, line {line}: more cells than the header has. Put text that holds "
                f"{separator!r} in quotes."
            )
        found.append(Record(line, dict(zip(keys, cells + [""] * len(names)))))
    return found


def _distinct(names: list[str]) -> list[str]:
    """A repeated name gets spaces, so that no column is lost and the clash still shows."""
    return [name.strip() + " " * names[:at].count(name) for at, name in enumerate(names)]


def _rows(path: Path, lines: list[str], start: int, separator: str, width: int) -> Rows:
    """In a TSV, or a single column, a quote may be only a character."""
    body, first = lines[start + 1 :], start + 2
    # A header with spaces after its separators was typed, so those of the rows are no text either.
    typed = bool(separator) and f"{separator} " in lines[start]
    if separator not in ("\t", ""):
        rows = _parsed(path, body, first, separator, typed)
        if any(len(cells) > width for _, cells in rows):  # A space may have hidden a quote.
            return _parsed(path, body, first, separator, True)
        return rows
    split = (line.rstrip("\r\n").split(separator or _NO_SEPARATOR) for line in body)
    unquoted = list(enumerate(split, first))
    try:
        quoted = _parsed(path, body, first, separator or _NO_SEPARATOR, typed)
    except _Unbalanced:
        return unquoted
    if len(quoted) == len(unquoted) or any(len(c) != width for _, c in unquoted if any(c)):
        return quoted
    if '"' in _QUOTED_CELL.sub("", "".join(body)):  # A writer that quotes would leave none.
        return unquoted
    ending = lines[start][len(lines[start].rstrip("\r\n")) :]  # Another break cannot end a row.
    if separator and (line := next((n for n, cells in quoted if ending in "".join(cells)), 0)):
        checks.warn(
            f"{path}, line {line}: a quote opens text that goes on over several lines. If these "
            "are separate rows, remove the quote."
        )
    return quoted


class _Unbalanced(TableError):
    pass


def _parsed(path: Path, lines: list[str], first: int, separator: str, typed: bool) -> Rows:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=typed, strict=True)
    rows, line, usual = [], first, csv.field_size_limit(LONGEST_CELL)
    try:
        for cells in reader:
            rows.append((line, cells))
            line = first + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise TableError(
                f"{path}, line {line}: a cell has over {LONGEST_CELL:,} characters. Shorten it, "
                "or close its quote."
            ) from error
        raise _Unbalanced(
            f"{path}, line {line}: unbalanced quotes ({error}). Inside quoted text, write a quote "
            'as "".'
        ) from error
    finally:
        csv.field_size_limit(usual)
    return rows
