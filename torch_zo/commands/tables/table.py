"""A table in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple


class TableError(ValueError):
    """The file cannot be read without guessing."""


class Record(NamedTuple):
    """One row. `line` is where it starts in the file."""

    line: int
    cells: dict[str, Any]


@dataclass(frozen=True)
class Table:
    """`columns` has the names that the reader was asked for, as the file spells them."""

    path: Path
    columns: tuple[str, ...]
    records: list[Record]

    def has(self, names: Sequence[str]) -> bool:
        """Whether these are the columns that were found."""
        return list(map(plain, names)) == list(map(plain, self.columns))

    def error(self, record: Record, message: str) -> TableError:
        """One that names the file and the line."""
        return TableError(f"{self.path}, line {record.line}: {message}")


def plain(name: str) -> str:
    """Names of columns match whatever their case and spacing."""
    return " ".join(name.split()).casefold()
