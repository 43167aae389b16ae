"""From the user's files to examples for training, and others to hold out."""

import random
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from tqdm import tqdm

from ... import checks
from ...finetuning.examples import Example, Examples, fingerprint, spread_evenly
from ..tables import reading
from ..tables.cells import LeftOut
from ..tables.table import Record, Table, TableError
from . import labels, layouts
from .checkpoint import FORMAT

_MOST_HELD_OUT = 1000
# If more than this share of a file's rows cannot be used, the fault is not in a few stray rows.
_MOST_LEFT_OUT = 0.1
_MOST_LINES_NAMED = 200
# Says why the model cannot learn an example, or returns "".
Vetting = Callable[[Example], str]


class Data(NamedTuple):
    """The examples of a run. `labels` is empty unless the task is to classify."""

    train: Examples
    held_out: Examples
    labels: list[str]
    held_out_rows: list[dict[str, Any]]  # the held-out rows, as the file has them
    columns: tuple[str, ...]
    instructions: bool  # True if a prompt is an instruction with its input

    def fingerprint(self) -> str:
        """Return a digest of the training examples in their order, whatever the file's format."""
        return fingerprint(self.train)


class _File:
    """The usable rows of a table, each with its examples, and the reasons for the others."""

    def __init__(self, table: Table, read: layouts.Reader, vet: Vetting | None) -> None:
        self.table, self.rows = table, list[tuple[Record, Examples]]()
        self._left_out, self._faulty = defaultdict[str, list[int]](list), 0
        for record in tqdm(table.records, "checking", unit="row", leave=False, delay=2):
            try:
                examples = read(table, record)
                if fault := vet and next(filter(None, map(vet, examples)), ""):
                    raise LeftOut(fault)
                self.rows.append((record, examples))
            except LeftOut as reason:
                self._left_out[str(reason)].append(record.line)
                self._faulty += not isinstance(reason, layouts.Unwanted)

    def labels(self) -> Counter[str]:
        return Counter(examples[0][1] for _, examples in self.rows)

    def leave_out(self, unfit: set[str], reason: str) -> None:
        """Leave out the rows that have these labels, for this reason."""
        lines = [record.line for record, examples in self.rows if examples[0][1] in unfit]
        if lines:
            named = sorted(unfit & self.labels().keys())
            some = ", ".join(map(repr, named[:3])) + ", ..." * (len(named) > 3)
            self._left_out[f"{reason} ({some})"], self._faulty = lines, self._faulty + len(lines)
            self.rows = [row for row in self.rows if row[1][0][1] not in unfit]

    def report(self) -> None:
        """Say which rows were left out, or raise if they are too many."""
        table = self.table
        too_many = self._faulty > max(_MOST_LEFT_OUT * len(table.records), 1) or not self.rows
        reasons = sorted(self._left_out.items(), key=lambda item: -len(item[1]))
        shown = 5 if too_many else _MOST_LINES_NAMED
        parts = [f"{_places(table.unit, lines, shown)}: {why}" for why, lines in reasons[:shown]]
        count = f"{len(table.records) - len(self.rows):,} of the {len(table.records):,} rows"
        if too_many:
            raise TableError(
                f"{count} of {table.path} cannot be used. Mend or remove them.\n  "
                + "\n  ".join(parts)
            )
        if parts:
            checks.warn(f"Left out {count} of {table.path}.\n  " + "\n  ".join(parts))


def load(args: Namespace, vet: Vetting | None = None, began: int = FORMAT) -> Data:
    """Read the files and split them. `vet` sees each prompt with its completion.

    A run keeps the split of the checkpoint format that it `began` in. Formats 1 and 2 did not
    stratify it. Format 1 also held out a tenth of any file, however large.
    """
    readers = layouts.wanted_by(args)
    tables = [reading.read(args.train, [*readers], args.encoding)]
    read = next(reader for columns, reader in readers.items() if tables[0].has(columns))
    if args.validation:
        same_kind = [columns for columns, reader in readers.items() if reader is read]
        tables.append(reading.read(args.validation, same_kind, args.encoding))
    if read is layouts.completed and layouts.has_instructions(tables[0]):
        read = layouts.instructed
    files = [_File(table, read, None if read is layouts.labelled else vet) for table in tables]
    classes = _classes(files, args.classes) if read is layouts.labelled else []
    for file in files:
        file.report()
    if len(classes) == 1:
        raise TableError(f"Training needs two labels or more, and every row has {classes[0]!r}.")
    train, held_out = files[0].rows, files[-1].rows
    if not args.validation:
        random.Random(args.seed).shuffle(train)
        if classes and began > 2:
            train = spread_evenly(train, [examples[0][1] for _, examples in train], lambda: 0.5)
        count = len(train) // 10 if began == 1 else min(len(train) // 10, _MOST_HELD_OUT)
        train, held_out = train[count:], train[:count]
    if not held_out:
        raise TableError("Training needs ten rows or more, or --validation.")
    return Data(
        train=[example for _, examples in train for example in examples],
        held_out=[example for _, examples in held_out for example in examples],
        labels=classes,
        held_out_rows=[record.cells for record, _ in held_out],
        columns=tables[0].columns,
        instructions=read is layouts.instructed,
    )


def descriptions(given: list[str], classes: list[str]) -> dict[str, str]:
    """Parse the values of --describe into one sentence for each class, in the classes' order."""
    found, spelled = {}, {labels.whole_number(label) or label: label for label in classes}
    for item in given:
        label, _, sentence = item.partition("=")
        same = (
            label if label in classes else spelled.get(labels.whole_number(label) or label, label)
        )
        found[same] = sentence
    if given and not classes:
        raise TableError("--describe is for labelled text. Drop it.")
    if given and (sorted(found) != classes or not all(found.values())):
        raise TableError(f"Say what each of {classes} means: --describe '{classes[0]}=A sentence.'")
    return {label: found[label] for label in classes if given}


def _classes(files: list[_File], asked: bool) -> list[str]:
    """Gives each row its class, and leaves out those whose class cannot be learned."""
    counts = sum((file.labels() for file in files), Counter[str]())
    lone = {label for label, count in counts.items() if count == 1}
    usual = counts.keys() - lone if len(lone) <= _MOST_LEFT_OUT * counts.total() else set(counts)
    if not asked:
        labels.check_are_classes(usual)
    names = {label: label for label in counts} | labels.class_names(usual)
    for file in files:
        labels.check_spellings(file.labels().keys() & usual)
        file.rows = [(record, [(text, names[label])]) for record, ((text, label),) in file.rows]
    counts = sum((file.labels() for file in files), Counter[str]())
    files[0].leave_out(
        {label for label, n in counts.items() if n == 1}, "no other row has the label"
    )
    known = files[0].labels().keys()
    files[-1].leave_out(counts.keys() - known, "no row to train on has the label")
    return sorted(known)


def _places(unit: str, lines: list[int], most: int) -> str:
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"{unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"
