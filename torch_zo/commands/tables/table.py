"""A table in memory, and how its columns are found by name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

# Sets of columns, any one of which a reader may find. The first that fits is taken.
Layouts = Sequence[Sequence[str]]


class TableError(ValueError):
    """The file cannot be read without guessing."""


class Record(NamedTuple):
    """One row. `line` is where it starts in the file."""

    line: int
    cells: dict[str, Any]


@dataclass(frozen=True)
class Table:
    """A file's rows.

    `columns` has the names that the reader was asked for, as the file spells them.
    """

    path: Path
    columns: tuple[str, ...]
    records: list[Record]
    unit: str = "line"  # what a record's `line` counts
    spaced: bool = False  # True if a space after each separator was taken as part of it

    @cached_property
    def names(self) -> list[str]:
        """The names of all its columns."""
        return list(dict.fromkeys(name for record in self.records for name in record.cells))

    def has(self, names: Sequence[str]) -> bool:
        """True if these are the columns that were found."""
        return list(map(plain, names)) == list(map(plain, self.columns))

    def column(self, name: str) -> str | None:
        """Return the column's name as the file spells it, or None if there is no such column."""
        found = [each for each in self.names if plain(each) == plain(name)]
        if len(found) > 1:
            raise TableError(f"{self.path}: two columns share the name {name!r}; rename one.")
        return found[0] if found else None

    def error(self, record: Record, message: str) -> TableError:
        """Return an error whose message names the file and the line."""
        return TableError(f"{self.path}, {self.unit} {record.line}: {message}")


def plain(name: str) -> str:
    """Normalize a column's name, so that case and spacing do not matter."""
    return " ".join(name.split()).casefold()


def layout_in(names: Iterable[str], layouts: Layouts) -> tuple[str, ...]:
    """Return the first layout whose columns are all among these names, as they spell it."""
    spelled = {plain(name): name for name in names}
    fitting = (each for each in layouts if all(plain(name) in spelled for name in each))
    return tuple(spelled[plain(name)] for name in next(fitting, ()))
