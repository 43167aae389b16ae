"""Gives every kind of reward that TRL takes one form: a function from keywords to scores."""

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from torch import nn
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from ..chats import chat_text, is_chat

RewardFunction = Callable[..., Any]


def as_functions(
    given: Any, tokenizers: Any = None, device: Any = None, template_options: Any = None
) -> list[RewardFunction]:
    """Turn one reward or a list into functions.

    A reward model, or its name, may have a tokenizer of its own.
    """
    rewards = _as_list(given)
    tokenizers = [None] * len(rewards) if tokenizers is None else _as_list(tokenizers)
    if not rewards or not all(callable(each) or _is_model(each) for each in rewards):
        raise TypeError(
            "reward_funcs must be one or more functions fn(prompts, completions, **columns) that "
            "return a list of numbers, or reward models, or their names."
        )
    if len(tokenizers) != len(rewards):
        raise ValueError(
            f"reward_processing_classes needs an entry for each of the {len(rewards)} "
            "reward_funcs; give None for a function."
        )
    return [
        RewardModel(each, tokenizer, device, template_options or {}) if _is_model(each) else each
        for each, tokenizer in zip(rewards, tokenizers)
    ]


def name_of(function: RewardFunction) -> str:
    """Return the name under which a reward function is logged."""
    inner = getattr(function, "func", function)  # A functools.partial has no name of its own.
    return getattr(inner, "__name__", type(inner).__name__)


def start(function: RewardFunction, keywords: dict[str, Any]) -> Callable[[], Any]:
    """Call a reward function, and return a function that waits for the result.

    An async one runs meanwhile.

    Without **kwargs, a function gets only the keywords that it names.
    """
    taken = inspect.signature(getattr(function, "forward", function)).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    # Lists are copied, so that one function cannot change what the next one gets.
    own = {k: v[:] if isinstance(v, list) else v for k, v in keywords.items()}
    result = function(**{k: v for k, v in own.items() if takes_all or k in taken})
    if inspect.isawaitable(result):
        return asyncio.run_coroutine_threadsafe(_awaited(result), _event_loop()).result
    return lambda: result


class RewardModel:
    """Scores each prompt and its completion with a sequence classifier that has one output."""

    def __init__(self, model: Any, tokenizer: Any, device: Any, options: dict[str, Any]) -> None:
        if isinstance(model, str | Path):
            model = AutoModelForSequenceClassification.from_pretrained(model).to(device)
        name = model.config.name_or_path
        if model.config.num_labels != 1:
            raise ValueError(
                f"A reward model has one output, and {name or 'this one'} has "
                f"{model.config.num_labels}. Call it in a function that picks the score you want."
            )
        self._tokenizer = AutoTokenizer.from_pretrained(name) if tokenizer is None else tokenizer
        self._tokenizer.pad_token = self._tokenizer.pad_token or self._tokenizer.eos_token
        model.config.get_text_config().pad_token_id = self._tokenizer.pad_token_id
        self._model, self._options = model.eval(), options
        self.__name__ = Path(name).name or type(model).__name__

    def __call__(self, prompts: Sequence[Any], completions: Sequence[Any]) -> list[float]:
        tokenizer = self._tokenizer
        texts = [
            chat_text(a + b, tokenizer, False, **self._options) if is_chat(a) else a + b
            for a, b in zip(prompts, completions)
        ]
        inputs = tokenizer(
            texts, padding=True, padding_side="right", add_special_tokens=False, return_tensors="pt"
        )
        return self._model(**inputs.to(self._model.device)).logits[:, 0].tolist()


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _is_model(reward: Any) -> bool:
    return isinstance(reward, str | Path) or (
        isinstance(reward, nn.Module) and hasattr(reward, "config")
    )


async def _awaited(result: Awaitable[Any]) -> Any:
    return await result


@cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """Return one event loop for all steps, since clients bind to it.

    It has a thread, since notebooks run a loop.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop
