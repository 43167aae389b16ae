"""Rows of cells under a header, as a CSV or a sheet has them."""

from collections.abc import Iterable, Sequence
from typing import Any

from .table import Record, plain

# The header may follow title lines.
MOST_TITLE_LINES = 20


def records(names: Sequence[str], rows: Iterable[tuple[int, Sequence[Any]]]) -> list[Record]:
    """Turn numbered rows into records. Blank rows and repeats of the header are skipped."""
    # A repeated name gets spaces, so that no column is lost and the clash still shows.
    keys = [name.strip() + " " * names[:at].count(name) for at, name in enumerate(names)]
    header, found = list(map(plain, names)), []
    for line, cells in rows:
        texts = [plain(str(cell)[:200]) for cell in cells[: len(names)]]
        is_blank = not any(str(cell).strip() for cell in cells)
        if not (is_blank or (len(names) > 1 and texts == header)):
            found.append(Record(line, dict(zip(keys, [*cells, *[""] * len(names)]))))
    return found
