"""Excel's xlsx files."""

import datetime
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import IO, Any

from . import grid
from .table import Layouts, Table, TableError, layout_in


def read(path: Path, file: IO[bytes], layouts: Layouts) -> Table | None:
    """Return the one visible sheet whose header has one of these layouts, or None."""
    import openpyxl

    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        found = {s.title: table for s in sheets if (table := _table(path, s, layouts))}
    found = {title: table for title, table in found.items() if table.records} or found
    if len(found) > 1:
        raise TableError(
            f"{path} has the wanted columns in several sheets: {', '.join(map(repr, found))}. Save "
            "the one that you mean as a file of its own."
        )
    return next(iter(found.values()), None)


def _table(path: Path, sheet: Any, layouts: Layouts) -> Table | None:
    sheet.reset_dimensions()  # Some programs state a smaller size than they wrote.
    rows = enumerate(([*map(_value, row)] for row in sheet.iter_rows()), 1)
    for _, cells in islice(rows, grid.MOST_TITLE_LINES):
        names = [str(cell).strip() for cell in cells]
        if columns := layout_in(names, layouts):
            return Table(path, columns, grid.records(names, rows), unit="row")
    return None


def _value(cell: Any) -> Any:
    """Return a cell's value.

    An error such as #N/A counts as an empty cell, and a date becomes text.
    """
    from openpyxl.utils.escape import unescape

    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return str(value).removesuffix(" 00:00:00")
    return unescape(value) if isinstance(value, str) else value
