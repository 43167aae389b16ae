"""The columns that a file may have, and the examples that a row of each kind holds."""

import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ...finetuning.examples import Chat, Example, Examples
from ..tables import cells, messages
from ..tables.cells import LeftOut
from ..tables.messages import Message
from ..tables.table import Record, Table, plain

TEXT_COLUMNS = "text", "sentence"
CHAT_COLUMNS = "messages", "conversations"
# In Alpaca's layout and in Dolly's: the task, what it is to be applied to, and the answer.
INSTRUCTION, _INPUTS, ANSWER_COLUMNS = "instruction", ("input", "context"), ("output", "response")
_MESSAGES = re.compile(r'\s*\[\s*\{\s*"(role|from|content)"\s*:')
Reader = Callable[[Table, Record], Examples]


class Unwanted(LeftOut):
    """The file itself says that the row is not to be trained on."""


def wanted_by(args: Namespace) -> dict[tuple[str, ...], Reader]:
    """Return the layouts to look for, the preferred first.

    A flag that names a column rules out the other kinds of data.
    """
    # examples/finetune_text.py gives "sentence" unasked, so it cannot rule out "text".
    texts = [args.text_column] if args.text_column not in (None, "sentence") else TEXT_COLUMNS
    texts = sorted(texts, key=lambda name: name != args.text_column)
    classes: Any = {(text, args.label_column or "label"): labelled for text in texts}
    pairs: Any = {
        (args.prompt_column or "prompt", args.completion_column or "completion"): completed
    }
    talks = [args.messages_column] if args.messages_column else CHAT_COLUMNS
    chats: Any = {(name,): turns for name in talks}
    if args.prompt_column or args.completion_column:
        return pairs
    if args.messages_column:
        return chats
    if args.text_column or args.label_column:
        return classes
    return classes | pairs | chats | {(INSTRUCTION, name): instructed for name in ANSWER_COLUMNS}


def has_instructions(table: Table) -> bool:
    """True if its prompts are in two columns, whichever flag named the first."""
    return plain(table.columns[0]) == INSTRUCTION and any(map(table.column, _INPUTS))


def labelled(table: Table, record: Record) -> Examples:
    """Read a text and its label."""
    text, label = table.columns
    return [(cells.text(table, record, text), cells.label(table, record, label))]


def completed(table: Table, record: Record) -> Examples:
    """Read a prompt and its completion, each of which is text or messages."""
    _check_wanted(table, record)
    prompt, completion = (text_or_messages(table, record, column) for column in table.columns)
    if isinstance(prompt, str):
        if not isinstance(completion, str):
            raise table.error(record, "the completion is a chat, so the prompt must be one too.")
        if table.spaced:
            raise table.error(
                record,
                "the header has spaces after its separators, so it is unclear whether a completion "
                "starts with one. Remove those in the header; every space in a row is then text.",
            )
        return [(prompt, completion)]
    if isinstance(completion, str):
        return [(chat(table, record, prompt), completion)]
    return _answers(chat(table, record, prompt + completion), len(completion))


def turns(table: Table, record: Record) -> Examples:
    """Read one example for each of the assistant's messages, with all that came before it."""
    _check_wanted(table, record)
    whole = chat(table, record, messages.read(table, record, table.columns[0]))
    return _answers(whole, whole.count - 1)


def instructed(table: Table, record: Record) -> Examples:
    """Read an instruction, with its input, and the answer."""
    _check_wanted(table, record)
    return [(instruction(table, record), cells.text(table, record, table.columns[1]))]


def instruction(table: Table, record: Record) -> Chat:
    """Read the prompt of an instruction row.

    LLaMA-Factory adds earlier pairs in a column "history".
    """
    inputs = (cells.optional_text(table, record, name) for name in _INPUTS)
    request = "\n\n".join(filter(None, [cells.text(table, record, table.columns[0]), *inputs]))
    history = cells.structured(table, record, table.column("history")) or []
    if not all(isinstance(each, list) and [*map(type, each)] == [str, str] for each in history):
        raise table.error(record, "'history' must be a list of [instruction, answer] pairs.")
    texts = [*(text for pair in history for text in pair), request]
    said = [{"role": ("user", "assistant")[at % 2], "content": t} for at, t in enumerate(texts)]
    return chat(table, record, said, needs_template=False)


def text_or_messages(table: Table, record: Record, column: str) -> str | list[Message]:
    """Read a cell as messages if it is a list, or text that starts as their JSON does.

    Otherwise it is text.
    """
    value = record.cells.get(column)
    if isinstance(value, list) or (isinstance(value, str) and _MESSAGES.match(value)):
        return messages.read(table, record, column)
    return cells.text(table, record, column)


def chat(table: Table, record: Record, said: list[Message], needs_template: bool = True) -> Chat:
    """Make a chat of these messages, with the row's system prompt, tools and template options."""
    system = cells.optional_text(table, record, "system")
    if system and said[0]["role"] != "system":
        said = [{"role": "system", "content": system}, *said]
    options = cells.structured(table, record, table.column("chat_template_kwargs")) or {}
    tools = (
        cells.structured(table, record, table.column("tools") or table.column("functions")) or []
    )
    if not (isinstance(options, dict) and all(isinstance(tool, dict) for tool in tools)):
        raise table.error(record, "'tools' must be a list of objects, and any options one object.")
    tools = [
        tool if "function" in tool else {"type": "function", "function": tool} for tool in tools
    ]
    return Chat(said, len(said), options | ({"tools": tools} if tools else {}), needs_template)


def answer_at(whole: Chat, at: int) -> Example:
    """Return the example that ends in that message, as plain text if it holds only text."""
    message = whole.messages[at]
    is_text = not ("tool_calls" in message or message.get(messages.REASONING[0]))
    return whole.first(at), message["content"] if is_text else message


def _answers(whole: Chat, last: int) -> Examples:
    """Return an example for each of the assistant's messages among the final `last` messages."""
    places = range(whole.count - last, whole.count)
    answers = [at for at in places if whole.messages[at]["role"] == "assistant"]
    if not answers:
        raise LeftOut("there is no answer with the role 'assistant'")
    if not (kept := [at for at in answers if whole.messages[at].get("weight", 1)]):
        raise Unwanted("every answer has weight 0")
    found = [answer_at(whole, at) for at in kept]
    if any(isinstance(answer, str) and not answer.strip() for _, answer in found):
        raise LeftOut("an answer is empty")
    return found


def _check_wanted(table: Table, record: Record) -> None:
    """Raise Unwanted if preference data marks this completion as bad, in a column "label"."""
    column = table.column("label")
    mark = "" if column is None or column in table.columns else plain(str(record.cells.get(column)))
    if mark == "false":
        raise Unwanted(f"{column!r} is false")
    if mark in ("0", "0.0"):
        raise table.error(
            record,
            f"{column!r} is 0, which may mark a bad completion. Write false to leave the row out, "
            "or rename the column to train on it.",
        )
