"""Samples completions, and notes where each one stops."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import StoppingCriteria, StoppingCriteriaList

from ....core.probing.randomness import Bookmark
from ....networks.cross_entropy import IGNORED
from ..causal import LanguageModel, left_padded, token_list
from ..chats import is_chat, prompt_tokens
from .config import RewardConfig
from .prompts import Row, check_dataset
from .rollout import Prompts, Rollout

# The loss assumes samples from the whole softmax, whatever the model's generation_config says.
_PLAIN_SAMPLING = {
    "do_sample": True,
    "num_beams": 1,
    "num_return_sequences": 1,
    "top_k": 0,
    "top_p": 1.0,
    "min_p": None,
    "repetition_penalty": 1.0,
    "no_repeat_ngram_size": 0,
    "max_length": None,
    "cache_implementation": None,
    "return_dict_in_generate": False,
    "use_cache": True,
}


class Sampler:
    """Samples completions.

    They stop at the model's and the tokenizer's end tokens, unless the arguments name others.
    """

    def __init__(self, model: LanguageModel, tokenizer: Any, args: RewardConfig) -> None:
        self._model, self._tokenizer, self._args = model, tokenizer, args
        given, usual = dict(args.generation_kwargs or {}), model.module.generation_config
        ends = token_list(usual.eos_token_id) + token_list(tokenizer.eos_token_id)
        self._ends = token_list(given.pop("eos_token_id", ends))
        strings = given.pop("stop_strings", usual.stop_strings)
        self._strings = [strings] if isinstance(strings, str) else list(strings or ())
        pads = [*token_list(tokenizer.pad_token_id), *self._ends, 0]
        self._pad = next(token for token in pads if token < model.vocabulary)
        self._keywords: dict[str, Any] = _PLAIN_SAMPLING | {
            "temperature": float(args.temperature),
            "max_new_tokens": args.max_completion_length,
            "eos_token_id": self._ends or None,
            "pad_token_id": self._pad,
            "stop_strings": None,
            **given,
        }

    def checked_prompts(self, name: str, dataset: Any) -> Iterator[list[int]]:
        """Return the tokens of each row's prompt. It raises at a row that could not be sampled."""
        check_dataset(name, dataset)
        for at in range(len(dataset)):
            try:
                yield self._tokens(dataset[at])
            except ValueError as error:
                raise ValueError(f"{name}[{at}]: {error}") from error

    @torch.no_grad()
    def sample(self, rows: Sequence[Row], seed: int) -> Rollout:
        """Sample one completion for each row. torch's generators are left as they were."""
        model, device = self._model, self._model.module.device
        tokens = [(*self._tokens(row),) for row in rows]
        distinct = list(dict.fromkeys(tokens))
        prompts = Prompts(*left_padded(distinct, self._pad, device)).cached(model)
        owners = torch.tensor([distinct.index(each) for each in tokens], device=device)
        each, bookmark = prompts.at(owners), Bookmark([])
        stops = _Stops(self._ends, self._strings, self._tokenizer)
        try:
            torch.manual_seed(seed)
            whole = model.module.generate(
                input_ids=each.ids,
                attention_mask=each.mask,
                stopping_criteria=StoppingCriteriaList([stops]),
                **model.keywords_for(each.cache),
                **self._keywords,
            )
        finally:
            bookmark.rewind()
        new = whole[:, each.ids.shape[1] :]
        labels = new.masked_fill(stops.beyond(new.shape[1]), IGNORED)
        unscored = torch.zeros(len(new), device=device)
        return Rollout(model, self._args.temperature, prompts, owners, labels, unscored)

    def decoded(self, rows: Sequence[Row], tokens: Sequence[list[int]]) -> list[Any]:
        """Decode each completion: to text, or for a chat to a list of one message."""
        texts = self._tokenizer.batch_decode(tokens, skip_special_tokens=True)
        return [
            [{"role": "assistant", "content": text}] if is_chat(row["prompt"]) else text
            for row, text in zip(rows, texts)
        ]

    def _tokens(self, row: Row) -> list[int]:
        if not isinstance(row, Mapping) or "prompt" not in row:
            raise ValueError(
                f"A row must be a dict whose 'prompt' is text or chat messages, not {row!r:.200}."
            )
        options = self._args.chat_template_kwargs or {}
        tokens = prompt_tokens(row["prompt"], self._tokenizer, **options)
        self._check_length(len(tokens))
        return tokens

    def _check_length(self, prompt: int) -> None:
        config, new = self._model.module.config.get_text_config(), self._keywords["max_new_tokens"]
        most = getattr(config, "max_position_embeddings", None) or 0
        if 0 < most < prompt + new - 1:
            raise ValueError(
                f"A prompt of {prompt} tokens and a completion of {new} exceed the model's {most} "
                "positions. Lower max_completion_length, or shorten the prompts."
            )


class _Stops(StoppingCriteria):
    """Records when each row stops. Padding cannot tell, since it may be a token like any other."""

    def __init__(self, ends: list[int], strings: list[str], tokenizer: Any) -> None:
        self._ends, self._strings, self._tokenizer = torch.tensor(ends), strings, tokenizer
        self._stopped: list[Tensor] = []

    def __call__(self, input_ids: Tensor, scores: Any, **_: Any) -> Tensor:
        stopped = torch.isin(input_ids[:, -1], self._ends.to(input_ids))
        for string in self._strings:
            # It spans at most one token for each byte, and the prompt does not count.
            span = min(len(string.encode()), len(self._stopped)) + 1
            tails = self._tokenizer.batch_decode(input_ids[:, -span:])
            stopped |= stopped.new_tensor([string in tail for tail in tails])
        self._stopped.append(stopped)
        return stopped

    def beyond(self, count: int) -> Tensor:
        """Return a mask of the first `count` new tokens, which is True after each row's stop."""
        stopped = torch.stack(self._stopped[:count], 1).long()
        return stopped.cumsum(1) > stopped
