"""Reads SST-2 and TREC."""

from pathlib import Path

from torch_zo.commands.tables import cells, reading


def read_rows(path: Path) -> list[tuple[str, str]]:
    """Each sentence and its label."""
    records = reading.read(path, [("sentence", "label")]).records
    return [(cells.tidied(row["sentence"]), row["label"]) for _, row in records]
