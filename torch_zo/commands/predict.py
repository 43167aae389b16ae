"""`torch-zo predict`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .. import checks
from . import usage
from .finetune.data import TEXT_COLUMNS
from .tables import cells, reading, writing
from .tables.table import Record, Table, plain

DESCRIPTION = (
    "Classify or complete each row of a file with a model that torch-zo finetune saved. The "
    "rows are written again, with a column of predictions."
)


def add_to(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="finetune's --out, or the model inside it")
    add("file", type=Path, metavar="FILE", help="CSV or TSV with a header, or JSON Lines")
    add(
        "--out",
        type=Path,
        default="outputs/predictions.csv",
        metavar="FILE",
        help=f"ends in {', '.join(writing.SUFFIXES)}; %(default)s by default",
    )
    add(
        "--text-column",
        "--prompt-column",
        "--messages-column",
        dest="column",
        metavar="NAME",
        help="the model's input; by default the column that it was tuned on",
    )
    add(
        "--label-column", default="label", metavar="NAME", help="if FILE has it, print the accuracy"
    )
    add("--encoding", help=usage.ENCODING)
    add(
        "--max-new-tokens",
        type=usage.integer(1),
        default=128,
        metavar="N",
        help="%(default)s by default",
    )
    add("--device", type=usage.device, help=usage.DEVICE)


@usage.extra("transformers")
@usage.plain_output()
def run(parser: ArgumentParser, args: Namespace) -> None:
    """The whole command."""
    if args.out.suffix.lower() not in writing.SUFFIXES or args.out.is_dir():
        parser.error(f"--out must name a file that ends in {', '.join(writing.SUFFIXES)}")
    if args.out.resolve() == args.file.resolve():
        parser.error("--out would overwrite FILE; name another file")
    try:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        rows = _predicted(args)
        writing.write(args.out, rows)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from error
    print(f"wrote {len(rows):,} rows to {args.out}")


def _predicted(args: Namespace) -> list[dict[str, Any]]:
    from ..finetuning import classification, generation, loading

    folder = _model_folder(args.folder)
    config = loading.config_of(folder)
    if not (classifies := classification.is_classifier(config)):
        generation.check_writes_text(folder, config)
    usual = [*TEXT_COLUMNS] if classifies else ["prompt", "messages"]
    names = (
        [args.column] if args.column else [getattr(config, loading.INPUT_COLUMN, usual[0]), *usual]
    )
    table = reading.read(args.file, [[name] for name in dict.fromkeys(names)], args.encoding)
    (column,) = table.columns
    records = [record for record in table.records if not cells.is_blank(record, column)]
    if len(records) < len(table.records):
        checks.warn(
            f"{len(table.records) - len(records)} rows have no {column!r}, and get no prediction."
        )
    if classifies:
        texts = [cells.text(table, record, column) for record in records]
        found = classification.Classification(folder, args.device).predict(texts)
        _print_accuracy(table, records, [each["prediction"] for each in found], args.label_column)
    else:
        prompts = [_prompt(table, record, column) for record in records]
        found = generation.Generation(folder, args.device).predict(prompts, args.max_new_tokens)
    by_line = {record.line: each for record, each in zip(records, found)}
    taken = {name for record in table.records for name in record.cells}
    return [
        record.cells | {_unused(k, taken): v for k, v in by_line.get(record.line, {}).items()}
        for record in table.records
    ]


def _model_folder(given: Path) -> str:
    for folder in given / "tuned_model", given / "model", given:
        if (folder / "config.json").is_file():
            return str(folder)
    raise ValueError(f"{given} holds no model. Name the --out folder of a finished finetune run.")


def _prompt(table: Table, record: Record, column: str) -> str | cells.Chat:
    """A chat's last answer, if it has one, is what the model is to write."""
    value = record.cells[column]
    is_chat = plain(column) == "messages" or str(value).lstrip("[ ").startswith(
        ('{"role"', '{"content"')
    )
    prompt = (cells.chat if is_chat else cells.prompt)(table, record, column)
    answered = isinstance(prompt, list) and len(prompt) > 1 and prompt[-1]["role"] == "assistant"
    return prompt[:-1] if answered else prompt


def _print_accuracy(table: Table, records: list[Record], predictions: list[str], name: str) -> None:
    right = [
        prediction in (label := cells.label(table, record, column), cells.whole_number(label))
        for record, prediction in zip(records, predictions)
        for column in record.cells
        if plain(column) == plain(name) and not cells.is_blank(record, column)
    ]
    if right:
        print(f"accuracy {sum(right) / len(right):.1%} on {len(right):,} labelled rows")


def _unused(name: str, taken: set[str]) -> str:
    """The file's own columns are kept."""
    return _unused(f"new_{name}", taken) if name in taken else name
