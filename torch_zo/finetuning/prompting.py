"""The tokens of a prompt and of its answer, and a check that they still say what the file does."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

from transformers import GenerationConfig

from ..integrations.transformers.causal import token_list
from ..integrations.transformers.chats import chat_text, prompt_tokens
from .examples import REASONING, Chat
from .loading import config_of, tokenizer_of

_THINK, _THOUGHT = "<think>", "</think>"
# This many characters before an answer settle where its first token begins.
_CONTEXT = 200


class Prompting:
    """Turns prompts and answers into tokens, for a causal or an encoder-decoder model.

    `stops` end what the model writes.
    """

    def __init__(self, tokenizer: Any, causal: bool, known_ends: list[int]) -> None:
        self._tokenizer, self._causal = tokenizer, causal
        self._ends = list(dict.fromkeys(token_list(tokenizer.eos_token_id) + known_ends))

    @classmethod
    def of(cls, name: str) -> "Prompting":
        """Load the prompting of a hub id or a folder, without its weights."""
        config = config_of(name)
        check_writes_text(name, config)
        generating = GenerationConfig.from_model_config(config)
        with suppress(OSError):  # The model may have no such file.
            generating = GenerationConfig.from_pretrained(name)
        return cls(
            tokenizer_of(name), not config.is_encoder_decoder, token_list(generating.eos_token_id)
        )

    @cached_property
    def stops(self) -> list[int]:
        """The model's end tokens, and its template's, which a base model may not know."""
        return list(dict.fromkeys(self._ends + self._turn_end[-1:]))

    def prompt(self, prompt: Any) -> list[int]:
        """Return all the tokens of a prompt."""
        prompt, options = self._settled(prompt)
        return prompt_tokens(prompt, self._tokenizer, **options)

    def are_bare(self, prompts: Sequence[Any]) -> bool:
        """True if there are prompts, and a causal model would get each one's first word first."""
        starts = {*self._special, self._tokenizer.bos_token_id}
        bare = (
            isinstance(self._settled(each)[0], str) and self.prompt(each)[0] not in starts
            for each in prompts
        )
        return bool(prompts and self._causal and not self._added and all(bare))

    def cut(self, tokens: list[int], room: int) -> list[int]:
        """Cut a long prompt at its start, but keep a first token such as BOS."""
        if len(tokens) <= room:
            return tokens
        kept = int(room > 1 and (tokens[0] in self._special or tokens[0] in self._added[:1]))
        return tokens[:kept] + tokens[kept - room :]

    def answer(self, prompt: Any, completion: Any) -> list[int]:
        """Return the answer's tokens, up to the one at which the model is to stop."""
        if not self._causal:
            return self._tokenizer(text_target=_message(completion)["content"], verbose=False)[
                "input_ids"
            ]
        opening, text = self._texts(prompt, completion)
        tokens = self._tokens_after((opening[-_CONTEXT:], "\n"), text)
        end = next((at for at, token in enumerate(tokens) if token in self.stops), None)
        return tokens + self._ends[:1] if end is None else tokens[: end + 1]

    def target(self, prompt: Any, completion: Any) -> str:
        """Return the text that `decoded` should give for a right answer."""
        text = (
            self._texts(prompt, completion)[1] if self._causal else _message(completion)["content"]
        )
        ends = self._tokenizer.convert_ids_to_tokens(self.stops + self._turn_end[:1])
        return re.split("|".join(map(re.escape, filter(None, ends))) or r"\Z", text)[0]

    def decoded(self, tokens: list[int]) -> str:
        """Decode what the model wrote before it stopped.

        Markers such as <think> are part of that.
        """
        ends = {*self.stops, *self._turn_end[:1]}
        end = next((at for at, token in enumerate(tokens) if token in ends), None)
        silent = self._tokenizer.pad_token_id, self._tokenizer.bos_token_id
        return self._decode([token for token in tokens[:end] if token not in silent])

    def fault(self, prompt: Any, completion: Any) -> str:
        """Say why the model could not learn this answer as the file has it, or return ""."""
        try:
            tokens, target = self.answer(prompt, completion), self.target(prompt, completion)
            lost = self._lost_from_prompt(prompt, target) or _lost(
                completion, target, self._end_texts
            )
        except ValueError as error:
            if error.__cause__ is None:  # Then no row is at fault, but the model.
                raise
            return f"the model's chat template refuses the row ({error.__cause__!s:.200})"
        if lost:
            return lost
        wanted, written = _squeezed(target), _squeezed(self.decoded(tokens))
        if wanted == written:
            return ""
        at = len(os.path.commonprefix([wanted, written]))
        return (
            f"the model's tokenizer cannot write {(wanted[at:] or written[at:])[0]!r} in the "
            "answer; remove that, or use a model with another vocabulary"
        )

    def _settled(self, prompt: Any) -> tuple[Any, dict[str, Any]]:
        """Return the prompt as text or as messages, and the options for their template."""
        if not isinstance(prompt, Chat):
            return prompt, {}
        if prompt.needs_template or self._tokenizer.chat_template:
            return [*prompt], prompt.options
        return "\n\n".join(each["content"] for each in prompt) + "\n\n" * self._causal, {}

    def _texts(self, prompt: Any, completion: Any) -> tuple[str, str]:
        """Return what the model reads, and what it is to write from there."""
        prompt, options = self._settled(prompt)
        if isinstance(prompt, str):
            return prompt, completion
        opening = chat_text(prompt, self._tokenizer, True, **options)
        if prompt[-1]["role"] == "assistant" and isinstance(completion, str):
            return opening, completion + self._decode(self._turn_end)
        turns = self._turns(prompt, options, opening, _message(completion))
        first = next(turns)
        whole = (turn for turn in chain([first], turns) if not _lost(completion, turn, []))
        return opening, next(whole, first)

    def _turns(
        self, prompt: list[Any], options: dict[str, Any], opening: str, message: dict[str, Any]
    ) -> Iterator[str]:
        """List ways to write the answer after `opening`, the template's own first."""
        for form in filter(None, [_with_reasoning_apart(message), message]):
            whole = chat_text([*prompt, form], self._tokenizer, False, **options)
            if whole.startswith(opening):
                yield whole.removeprefix(opening).rstrip()
        # Some templates write a finished answer otherwise than they ask for one. Those of reasoning
        # models may drop its reasoning, and open that for the model when they ask.
        text, closing = message["content"], self._decode(self._turn_end)
        if "tool_calls" in message:
            empty = chat_text([*prompt, _PROBE], self._tokenizer, False, **options)
            text, closing = whole[len(os.path.commonprefix([whole, empty])) :].rstrip(), ""
        reasoning = message.get(REASONING[0])
        if reasoning and reasoning not in text and _THOUGHT in str(self._tokenizer.chat_template):
            text = f"{_THINK}\n{reasoning}\n{_THOUGHT}\n\n{text}"
        if opening.rstrip().endswith(_THINK):
            text = text if _THOUGHT in text else f"{_THOUGHT}\n\n{text}"
            text = text.lstrip().removeprefix(_THINK).lstrip()
        yield text + closing

    def _lost_from_prompt(self, prompt: Any, target: str) -> str:
        """Say what the template leaves out of the prompt.

        One that knows no tools drops them in silence.
        """
        messages, options = self._settled(prompt)
        if isinstance(messages, str):
            return ""
        opening = chat_text(messages, self._tokenizer, True, **options)
        if any(
            tool["function"].get("name", "") not in opening for tool in options.get("tools", ())
        ):
            return "the model's chat template leaves out the tools; use a model that can call tools"
        if opening.rstrip().endswith(_THOUGHT) and target.lstrip().startswith(_THINK):
            return (
                "the answer has reasoning, and the model's chat template asks for none; turn that "
                'on in a column chat_template_kwargs, as with {"enable_thinking": true}'
            )
        words = re.findall("[A-Za-z0-9]+", messages[-1]["content"])[:1]
        if any(word not in opening for word in words):
            return f"the model's chat template leaves out a message of {messages[-1]['role']!r}"
        return ""

    @cached_property
    def _turn_end(self) -> list[int]:
        """The template's special tokens after an answer: up to an end token, or else the first."""
        if not (self._causal and self._tokenizer.chat_template):
            return []
        try:
            whole = chat_text([{"role": "user", "content": "?"}, _PROBE], self._tokenizer, False)
        except ValueError:
            return []
        after = self._tokens(whole.rpartition(_PROBE["content"])[2])
        tokens = [token for token in after if token in self._special]
        end = next((at for at, token in enumerate(tokens) if token in self._ends), 0)
        return tokens[: end + 1]

    @cached_property
    def _added(self) -> list[int]:
        """The tokens that the tokenizer adds to any text."""
        return self._tokenizer("")["input_ids"]

    @cached_property
    def _special(self) -> set[int]:
        added = self._tokenizer.added_tokens_decoder
        found = {token for token, each in added.items() if each.content.strip()}
        return (found | {*self._tokenizer.all_special_ids}) - {self._tokenizer.unk_token_id}

    @cached_property
    def _end_texts(self) -> list[str]:
        return [*filter(None, self._tokenizer.convert_ids_to_tokens(self.stops))]

    def _tokens(self, text: str) -> list[int]:
        return self._tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _tokens_after(self, contexts: Sequence[str], text: str) -> list[int]:
        """Tokenize the text after the first context that it does not merge with.

        Some tokenizers would put a space before it if it stood alone.
        """
        for context in contexts:
            before, together = self._tokens(context), self._tokens(context + text)
            if together[: len(before)] == before:
                return together[len(before) :]
        return self._tokens(text)

    def _decode(self, tokens: list[int]) -> str:
        return self._tokenizer.decode(tokens, clean_up_tokenization_spaces=False)


# An answer whose text no template has in it.
_PROBE = {"role": "assistant", "content": "§7"}


def check_writes_text(name: str, config: Any) -> None:
    """Raise unless the model was saved with a head that writes text."""
    kinds = "ForCausalLM", "LMHeadModel", "ForConditionalGeneration"
    if not any(each.endswith(kinds) for each in config.architectures or ()):
        raise ValueError(
            f"{name} is neither a language model that writes text nor a classifier with a trained "
            "head. For prompts and chats, tune one such as HuggingFaceTB/SmolLM2-135M-Instruct. To "
            "classify, tune it on labelled text."
        )


def _message(completion: Any) -> dict[str, Any]:
    is_text = isinstance(completion, str)
    return {"role": "assistant", "content": completion} if is_text else completion


def _with_reasoning_apart(message: dict[str, Any]) -> dict[str, Any] | None:
    """If the message begins with reasoning, move that to the fields that templates read."""
    reasoning, closed, answer = message["content"].lstrip().partition(_THOUGHT)
    if not (closed and reasoning.startswith(_THINK)):
        return None
    fields = dict.fromkeys(REASONING, reasoning.removeprefix(_THINK).strip())
    return message | fields | {"content": answer.lstrip()}


def _lost(completion: Any, target: str, ends: list[str]) -> str:
    """Say what the completion has that the text to train on lacks, or return ""."""
    message, text = _message(completion), "".join(_squeezed(target).split())

    def has(part: str) -> bool:
        return "".join(_squeezed(part).split()) in text

    if not all(has(call["function"]["name"]) for call in message.get("tool_calls", ())):
        return "the model's chat template leaves out a tool call; use a model that can call tools"
    if not has(message.get(REASONING[0], "")):
        return "the model's chat template has no place for reasoning; put it in the content"
    content = message["content"].rstrip()
    for end in ends:
        content = content.removesuffix(end)
    if inside := [end for end in ends if end in content]:
        return f"the answer holds {inside[0]!r}, at which the model would stop"
    parts = content.replace(_THINK, _THOUGHT).split(_THOUGHT)
    return "" if all(map(has, parts)) else "the model's chat template leaves out part of the answer"


def _squeezed(text: str) -> str:
    """Normalize spaces and accents, in which tokenizers differ when they decode."""
    return unicodedata.normalize("NFC", text).strip().replace(" ", "")
