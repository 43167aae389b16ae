"""Keeps the runs of a long benchmark in files, and prints its tables."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

Run = dict[str, Any]


def cached(
    path: Path, names: Sequence[str], measure: Callable[[str], Run], again: bool
) -> dict[str, Run]:
    """A run for each name. Those in the file are not measured `again`, unless that is asked."""
    path.parent.mkdir(parents=True, exist_ok=True)
    runs = json.loads(path.read_text()) if path.exists() and not again else {}
    for name in tqdm([name for name in names if name not in runs], desc=path.stem, leave=False):
        runs[name] = measure(name)
        path.write_text(json.dumps(runs))
    return {name: runs[name] for name in names}


def print_row(cells: Sequence[Any], head: bool = False) -> None:
    """One row of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if head:
        print_row(["---"] * len(cells))
