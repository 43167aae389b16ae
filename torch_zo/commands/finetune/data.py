"""From the user's files to examples for training, and others to hold out."""

import hashlib
import json
import random
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from ..tables import cells, reading
from ..tables.table import Record, Table, TableError

TEXT_COLUMNS = "text", "sentence"
_MOST_HELD_OUT = 1000
# A text and its label, or a prompt and its completion.
Example = tuple[Any, str]
# For the columns that a file may have, how to read a row.
Layouts = dict[tuple[str, ...], Callable[[Table, Record], list[Example]]]


class Data(NamedTuple):
    """`labels` is empty unless the task is to classify."""

    train: list[Example]
    held_out: list[Example]
    labels: list[str]
    held_out_rows: list[dict[str, Any]]  # as the file has them
    text_column: str

    def fingerprint(self) -> str:
        """Of the training examples in their order, whatever the file's format."""
        return hashlib.sha256(json.dumps(self.train, sort_keys=True).encode()).hexdigest()


def load(args: Namespace, format_1: bool = False) -> Data:
    """Runs of checkpoint `format_1` held out a tenth of any file, and tidied every cell."""
    layouts = _layouts(args)
    table = reading.read(args.train, [*layouts], args.encoding)
    layout = next(each for each in layouts if table.has(each))
    if args.validation:
        same_kind = [each for each in layouts if layouts[each] == layouts[layout]]
        other = reading.read(args.validation, same_kind, args.encoding)
        train, held_out = table.records, other.records
    else:
        other, records = table, table.records.copy()
        random.Random(args.seed).shuffle(records)
        count = len(records) // 10 if format_1 else min(len(records) // 10, _MOST_HELD_OUT)
        train, held_out = records[count:], records[:count]
    read = layouts[layout]
    examples = [
        [example for record in records for example in read(each, record)]
        for each, records in ((table, train), (other, held_out))
    ]
    if not held_out:
        raise TableError("Training needs ten rows or more, or --validation.")
    labels: list[str] = []
    if read is _labelled:
        names = cells.class_names(label for part in examples for _, label in part)
        if format_1:
            names = {label: cells.whole_number(label) or label for label in names}
        examples = [
            [(cells.tidied(text) if format_1 else text, names[label]) for text, label in part]
            for part in examples
        ]
        labels = _checked_labels(examples[0] + examples[1])
    rows = [record.cells for record in held_out]
    return Data(examples[0], examples[1], labels, rows, table.columns[0])


def descriptions(given: list[str], labels: list[str]) -> dict[str, str]:
    """From the values of --describe, in the order of the labels."""
    found, spelled = {}, {cells.whole_number(label) or label: label for label in labels}
    for item in given:
        label, _, sentence = item.partition("=")
        same = label if label in labels else spelled.get(cells.whole_number(label) or label, label)
        found[same] = sentence
    if given and not labels:
        raise TableError("--describe is for labelled text. Drop it.")
    if given and (sorted(found) != labels or not all(found.values())):
        raise TableError(f"Say what each of {labels} means: --describe '{labels[0]}=A sentence.'")
    return {label: found[label] for label in labels if given}


def _layouts(args: Namespace) -> Layouts:
    """A flag that names a column rules out the other kinds of data."""
    # examples/finetune_text.py gives "sentence" unasked, so it cannot rule out "text".
    texts = [args.text_column] if args.text_column not in (None, "sentence") else TEXT_COLUMNS
    texts = sorted(texts, key=lambda name: name != args.text_column)
    pair = args.prompt_column or "prompt", args.completion_column or "completion"
    kinds: list[tuple[str | None, Layouts]] = [
        (args.prompt_column or args.completion_column, {pair: _completed}),
        (args.messages_column, {(args.messages_column or "messages",): _turns}),
        (
            args.text_column or args.label_column,
            {(text, args.label_column or "label"): _labelled for text in texts},
        ),
    ]
    named = next((layouts for flag, layouts in kinds if flag), None)
    return named or {columns: read for _, each in kinds[::-1] for columns, read in each.items()}


def _labelled(table: Table, record: Record) -> list[Example]:
    text, label = table.columns
    return [(cells.text(table, record, text), cells.label(table, record, label))]


def _completed(table: Table, record: Record) -> list[Example]:
    prompt, completion = (cells.prompt(table, record, column) for column in table.columns)
    if isinstance(completion, str):
        return [(prompt, completion)]
    if isinstance(prompt, str):
        raise table.error(record, "the completion is a chat, so the prompt must be one too.")
    return _answers(table, record, prompt + completion, len(prompt))


def _turns(table: Table, record: Record) -> list[Example]:
    return _answers(table, record, cells.chat(table, record, table.columns[0]), 1)


def _answers(table: Table, record: Record, chat: cells.Chat, first: int) -> list[Example]:
    """An example for each of the assistant's messages, from number `first` on."""
    turns = [at for at in range(first, len(chat)) if chat[at]["role"] == "assistant"]
    if not turns:
        raise table.error(record, "no answer with the role 'assistant'. Add one or drop the row.")
    return [(chat[:at], chat[at]["content"]) for at in turns]


def _checked_labels(examples: list[Example]) -> list[str]:
    counts = Counter(label for _, label in examples)
    labels, lone = sorted(counts), [label for label, count in counts.items() if count == 1]
    if lone:
        raise TableError(f"Only one row has the label {lone[0]!r}. Fix or drop it; is it a total?")
    if len(labels) < 2:
        raise TableError(f"Training needs two labels or more, and every row has {labels[0]!r}.")
    if len({label.casefold() for label in labels}) < len(labels):
        raise TableError(f"Some labels differ only in case: {labels}. Spell each one way.")
    return labels
