"""Reads a chat in OpenAI's form or ShareGPT's, into the form that chat templates take."""

import json
import unicodedata
from typing import Any

from ...finetuning.examples import REASONING
from . import cells
from .table import Record, Table, plain

Message = dict[str, Any]
# What ShareGPT and OpenAI's older form call the roles.
_ROLES = {
    "human": "user",
    "gpt": "assistant",
    "chatgpt": "assistant",
    "bard": "assistant",
    "bing": "assistant",
    "function_call": "assistant",
    "observation": "tool",
    "function_response": "tool",
    "function": "tool",
}


def read(table: Table, record: Record, column: str) -> list[Message]:
    """Read a chat.

    In the result roles are in lower case, content is text, and a tool call's arguments are an
    object.
    """
    if (given := cells.structured(table, record, column)) is None or given == []:
        raise cells.LeftOut(f"{column!r} is empty")
    try:
        messages = [_message(each) for each in given]
    except _Unsupported as error:
        raise table.error(record, f"in {column!r}, {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise table.error(
            record,
            f'{column!r} must be a JSON list such as [{{"role": "user", "content": "Hi"}}], with '
            f"text in each role and content, and JSON in a tool call. It is {given!r:.80}.",
        ) from error
    written = json.dumps(messages, ensure_ascii=False, default=str)
    cells.check_characters(table, record, column, written)
    return messages


class _Unsupported(Exception):
    pass


def _message(given: Message) -> Message:
    message = {key: value for key, value in given.items() if value is not None}
    if "role" not in message:
        message["role"] = message.pop("from")
        if "value" in message:
            message["content"] = message.pop("value")
    speaker = plain(unicodedata.normalize("NFKC", message["role"])).rstrip(".:")
    if speaker == "function_call":
        calls = json.loads(message.pop("content"))
        message["tool_calls"] = calls if isinstance(calls, list) else [calls]
    if call := message.pop("function_call", None):
        message["tool_calls"] = [call]
    if calls := message.pop("tool_calls", None):
        message["tool_calls"] = [*map(_tool_call, calls)]
    if reasoning := next(filter(None, map(message.get, REASONING)), ""):
        message |= dict.fromkeys(REASONING, _content(reasoning))
    if message.get("weight", 1) not in (0, 1):
        raise _Unsupported(f"a message's weight must be 0 or 1, not {message['weight']!r}.")
    if not (calls or reasoning or "content" in message):
        raise cells.LeftOut("a message has no content")
    content = _content(message.get("content", ""))
    return message | {"role": _ROLES.get(speaker, speaker), "content": content}


def _content(content: Any) -> str:
    """Return a message's content as text. OpenAI's form allows a list of parts."""
    if isinstance(content, str):
        return content
    if others := [part["type"] for part in content if part["type"] != "text"]:
        raise _Unsupported(
            f"a message has a part of type {others[0]!r}. Only text can be tuned on."
        )
    return "".join(part["text"] for part in content)


def _tool_call(call: Message) -> Message:
    """Parse a tool call's arguments.

    OpenAI's form has them as JSON text, which a template would quote again.
    """
    function = call.get("function", call)
    arguments = function.get("arguments") or {}
    arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
    rest = {"id": call["id"]} if "id" in call else {}
    named = {"name": function["name"].strip(), "arguments": arguments}
    return rest | {"type": "function", "function": named}
