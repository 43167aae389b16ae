"""Writes rows in the format that a file's suffix names."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ... import files

SUFFIXES = ".csv", ".tsv", ".jsonl"
# A spreadsheet would run a cell that starts so as a formula, unless it is just a number.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def write(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the rows. The file is replaced whole, or not at all."""
    suffix = path.suffix.lower()
    if suffix == ".jsonl":
        content = "".join(json.dumps(row, default=str) + "\n" for row in rows)
    else:
        content = _delimited(rows, "\t" if suffix == ".tsv" else ",")
    path.parent.mkdir(parents=True, exist_ok=True)
    # Without the mark, Excel would read the file in a local encoding.
    encoding = "utf-8" if content.isascii() else "utf-8-sig"
    with files.replacing(path) as spare:
        spare.write_bytes(content.encode(encoding, "replace"))


def _delimited(rows: Sequence[Mapping[str, Any]], separator: str) -> str:
    names, text = list(dict.fromkeys(name for row in rows for name in row)), io.StringIO()
    # Text is always quoted, since a spreadsheet may split at semicolons too.
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_inert, names))
    writer.writerows([_inert(row.get(name)) for name in names] for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value
