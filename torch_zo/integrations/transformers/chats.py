"""The tokens of a prompt, which is text or a list of messages."""

from collections.abc import Mapping
from typing import Any


def is_chat(prompt: Any) -> bool:
    """True if it is a list of messages, and not text."""
    if isinstance(prompt, str):
        return False
    if isinstance(prompt, list) and prompt and all(isinstance(each, Mapping) for each in prompt):
        return True
    raise ValueError(
        f"A prompt must be text, or a list of messages with a role and content: {prompt!r:.200}."
    )


def chat_text(messages: list[Any], tokenizer: Any, open_turn: bool, **options: Any) -> str:
    """Render the messages in the tokenizer's template.

    With `open_turn`, the text ends where the assistant is to write.
    """
    if not getattr(tokenizer, "chat_template", None):
        raise ValueError(
            "A prompt is a chat, but the tokenizer has no chat template. Use an instruction-tuned "
            "model, or give the prompts as text."
        )
    begun = open_turn and messages[-1].get("role") == "assistant"
    how = {"add_generation_prompt": open_turn and not begun, "continue_final_message": begun}
    try:
        return tokenizer.apply_chat_template(messages, tokenize=False, **how | options)
    except Exception as error:  # A template is a program, and may raise anything.
        raise ValueError(f"The chat template refuses {messages!r:.200}: {error}") from error


def prompt_tokens(prompt: Any, tokenizer: Any, **options: Any) -> list[int]:
    """Return a prompt's tokens, of which there is at least one.

    The `options` are for a chat's template.
    """
    chat = is_chat(prompt)
    text = chat_text(prompt, tokenizer, True, **options) if chat else prompt
    tokens = tokenizer(text, add_special_tokens=not chat, verbose=False)["input_ids"]
    if not tokens and tokenizer.bos_token_id is None:
        raise ValueError("A prompt is empty, and the tokenizer has no first token. Drop that row.")
    return tokens or [tokenizer.bos_token_id]
