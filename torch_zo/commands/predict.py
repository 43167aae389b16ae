"""`torch-zo predict`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .. import checks
from ..finetuning.examples import Chat
from ..finetuning.task import INPUT_COLUMN, INSTRUCTIONS, OUTPUT_COLUMN
from . import report, usage
from .finetune import layouts, outputs
from .finetune.labels import whole_number
from .tables import cells, messages, reading, writing
from .tables.table import Record, Table, plain

DESCRIPTION = (
    "Classify or complete each row of a file with a model that torch-zo finetune saved. The "
    "rows are written again, with a column of predictions."
)


def add_to(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="finetune's --out, or the model inside it")
    add("file", type=Path, metavar="FILE", help=reading.FORMATS)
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
        "--label-column",
        "--completion-column",
        default="label",
        metavar="NAME",
        help="the right answers, to score against; by default the column that it was tuned on",
    )
    add("--probabilities", action="store_true", help="write the probability of every class")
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
    """Run the command."""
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
    from ..finetuning import classification, loading, prompting

    folder = str(outputs.latest_model(args.folder))
    config = loading.config_of(folder)
    if not (classifies := classification.is_classifier(config)):
        prompting.check_writes_text(folder, config)
    prompts = "prompt", *layouts.CHAT_COLUMNS, layouts.INSTRUCTION
    usual = layouts.TEXT_COLUMNS if classifies else prompts
    names = [args.column] if args.column else [getattr(config, INPUT_COLUMN, usual[0]), *usual]
    table = reading.read(args.file, [[name] for name in dict.fromkeys(names)], args.encoding)
    (column,) = table.columns
    records = [
        each
        for each in table.records
        if not cells.is_blank(each, column) and each.cells[column] != []
    ]
    if len(records) < len(table.records):
        checks.warn(
            f"{len(table.records) - len(records)} rows have no {column!r}, and get no prediction."
        )
    found = (_classified if classifies else _completed)(args, folder, config, table, records)
    by_row, taken = {id(record): each for record, each in zip(records, found)}, {*table.names}
    return [
        record.cells | {_unused(k, taken): v for k, v in by_row.get(id(record), {}).items()}
        for record in table.records
    ]


def _classified(
    args: Namespace, folder: str, config: Any, table: Table, records: list[Record]
) -> list[dict[str, Any]]:
    from ..finetuning.classification import Classification

    if config.num_labels < 2 or config.problem_type not in (None, "single_label_classification"):
        raise ValueError(f"{folder} gives scores or several labels, and predict picks one class.")
    texts = [cells.text(table, record, table.columns[0]) for record in records]
    found = Classification(folder, args.device).probabilities(texts)
    predictions = [max(each, key=each.__getitem__) for each in found]
    column, known = _answer_column(args, config, table, ["label"]), {*config.id2label.values()}
    scored = [
        (_as_class(cells.label(table, record, column), known), prediction)
        for record, prediction in zip(records, predictions)
        if column and not cells.is_blank(record, column)
    ]
    if scored:
        true, said = zip(*scored)
        print(f"on {len(scored):,} labelled rows: {report.accuracy(true, said)}")
        print(*report.recalls(true, said), sep="\n")
    return [
        {"prediction": name, "probability": round(each[name], 4)}
        | {f"probability_{k}": round(v, 4) for k, v in each.items() if args.probabilities}
        for name, each in zip(predictions, found)
    ]


def _as_class(label: str, known: set[str]) -> str:
    return label if label in known else whole_number(label) or label


def _completed(
    args: Namespace, folder: str, config: Any, table: Table, records: list[Record]
) -> list[dict[str, Any]]:
    from ..finetuning.generation import Generation

    if args.probabilities:
        raise ValueError(f"--probabilities is for a classifier, and {folder} writes text. Drop it.")
    column = _answer_column(args, config, table, ["completion", *layouts.ANSWER_COLUMNS])
    examples = []
    for record in records:
        try:
            examples.append(_example(config, table, record, column))
        except cells.LeftOut as reason:
            raise table.error(record, f"{reason}. Fill that in, or drop the row.") from None
    task = Generation(folder, args.device)
    written = task.complete([prompt for prompt, _ in examples], args.max_new_tokens)
    answers = [
        report.Answer(prompt, task.prompting.target(prompt, completion), text)
        for (prompt, completion), text in zip(examples, written)
        if completion is not None
    ]
    if answers:
        right = [each.wanted.strip() == each.written.strip() for each in answers]
        print(report.exact_match(right))
        print(*report.answers([answers[at] for at in report.to_show(right)]), sep="\n")
        if long := sum(len(task.tokens(each.wanted)) > args.max_new_tokens for each in answers):
            print(f"{long:,} of the right answers need a larger --max-new-tokens")
    return [{"prediction": text} for text in written]


def _example(config: Any, table: Table, record: Record, answers: str | None) -> tuple[Any, Any]:
    """Return the prompt, and the right answer or None.

    A chat's last answer is to be written anew.
    """
    (column,), has_answer = table.columns, not cells.is_blank(record, answers)
    given = layouts.text_or_messages(table, record, answers) if answers and has_answer else None
    prompt: str | Chat
    if plain(column) == layouts.INSTRUCTION and (
        getattr(config, INSTRUCTIONS, False) or not hasattr(config, INPUT_COLUMN)
    ):
        prompt = layouts.instruction(table, record)
    else:
        read = messages.read if plain(column) in layouts.CHAT_COLUMNS else layouts.text_or_messages
        said = read(table, record, column)
        prompt = said if isinstance(said, str) else layouts.chat(table, record, said)
    if not isinstance(prompt, Chat):
        return prompt, given if isinstance(given, str) else None
    if isinstance(given, list):
        return layouts.answer_at(layouts.chat(table, record, [*prompt, *given]), prompt.count)
    if given is None and prompt.count > 1 and prompt.messages[-1]["role"] == "assistant":
        return layouts.answer_at(prompt, prompt.count - 1)
    return prompt, given


def _answer_column(args: Namespace, config: Any, table: Table, usual: list[str]) -> str | None:
    """Return the column of right answers, if the file has one."""
    if args.label_column != "label":
        if (column := table.column(args.label_column)) is None:
            checks.warn(f"{table.path} has no column {args.label_column!r}, so nothing is scored.")
        return column
    if plain(table.columns[0]) in layouts.CHAT_COLUMNS:
        return None
    names = filter(None, [getattr(config, OUTPUT_COLUMN, None), *usual])
    return next(filter(None, map(table.column, names)), None)


def _unused(name: str, taken: set[str]) -> str:
    """Return `name`, changed if need be so that it replaces none of the file's own columns."""
    return _unused(f"new_{name}", taken) if name in taken else name
