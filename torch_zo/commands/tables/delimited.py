"""CSV and TSV, as `csv.writer`, spreadsheets and people write them."""

import csv
import io
import re
from pathlib import Path

from . import grid
from .table import Layouts, Table, TableError, layout_in

# In characters. The csv module's own limit is 131,072.
LONGEST_CELL = 10_000_000
_SEPARATORS = "\t,;|"
# For a single column. It is the unit separator of ASCII, which no text has.
_NO_SEPARATOR = "\x1f"
_QUOTED_CELL = re.compile(r'(?<![^\t\r\n])"(?:[^"]++|"")*+"')
# The line on which a row starts, and its cells.
Rows = list[tuple[int, list[str]]]


def read(path: Path, content: str, layouts: Layouts) -> Table | None:
    """Read a CSV or TSV.

    Returns None if no line near the top is a header with one of these layouts.
    """
    lines = split_lines(content)
    for start, line in enumerate(lines[: grid.MOST_TITLE_LINES]):
        for separator in [each for each in _SEPARATORS if each in line] or [_NO_SEPARATOR]:
            names = _header(line, separator, spaced=True)
            if layout_in(names, layouts):
                return _table(path, lines, start, separator, layouts)
    return None


def split_lines(content: str) -> list[str]:
    """Split text into lines that keep their ends.

    Only CR and LF end a line, unlike in `str.splitlines`.
    """
    return io.StringIO(content, newline="").readlines()


def _header(line: str, separator: str, spaced: bool) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=spaced), [])
    except csv.Error:
        return []


def _table(path: Path, lines: list[str], start: int, separator: str, layouts: Layouts) -> Table:
    names = _header(lines[start], separator, spaced=True)
    # In a header such as "text, label" the space is part of the separator, in the rows too.
    later = _header(lines[start], separator, spaced=False)[1:]
    spaced = any(later) and all(name.startswith(" ") for name in later if name)
    rows = _rows(path, lines[start + 1 :], start + 2, separator, spaced, len(names))
    for line, cells in rows:
        if "".join(cells[len(names) :]).strip():
            raise TableError(
                f"{path}, line {line}: more cells than the header has. Put text that holds "
                f"{separator!r} in quotes, with no space before the first."
            )
    columns = layout_in(map(str.strip, names), layouts)
    return Table(path, columns, grid.records(names, rows), spaced=spaced)


def _rows(
    path: Path, body: list[str], first: int, separator: str, spaced: bool, width: int
) -> Rows:
    """Parse the rows. In a TSV, or in a single column, a quote may be an ordinary character."""
    if separator not in ("\t", _NO_SEPARATOR):
        return _parsed(path, body, first, separator, spaced)
    unquoted = list(enumerate((line.rstrip("\r\n").split(separator) for line in body), first))
    try:
        quoted = _parsed(path, body, first, separator, spaced)
    except _Unbalanced:
        return unquoted
    if len(quoted) == len(unquoted) or any(len(c) != width for _, c in unquoted if any(c)):
        return quoted
    if '"' in _QUOTED_CELL.sub("", "".join(body)):  # A writer that quotes would leave none.
        return unquoted
    ending = body[-1][len(body[-1].rstrip("\r\n")) :] or "\n"  # Another break cannot end a row.
    if width > 1 and (line := next((n for n, cells in quoted if ending in "".join(cells)), 0)):
        raise TableError(
            f"{path}, line {line}: a quote may open text that goes on over several lines, or these "
            "may be separate rows. If they are, remove the quote. If not, save the file as CSV or "
            "JSON Lines."
        )
    return quoted


class _Unbalanced(TableError):
    pass


def _parsed(path: Path, lines: list[str], first: int, separator: str, spaced: bool) -> Rows:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced, strict=True)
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
