"""Prompts or chats, and what the model is to write after them. Only that has a loss."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM

from ..integrations.transformers.causal import LanguageModel, left_padded, token_list
from ..integrations.transformers.chats import chat_text, prompt_tokens
from ..measure.cross_entropy import IGNORED
from .loading import Encoded, PretrainedTask, config_of
from .task import Examples


class Generation(PretrainedTask):
    """With a causal model, or with an encoder and a decoder."""

    def __init__(self, name: str, device: torch.device | None) -> None:
        config = config_of(name)
        self._causal = not config.is_encoder_decoder
        self.peft_task = "CAUSAL_LM" if self._causal else "SEQ_2_SEQ_LM"
        check_writes_text(name, config)
        kind = AutoModelForCausalLM if self._causal else AutoModelForSeq2SeqLM
        super().__init__(name, kind, config, device)
        self._end = token_list(self.tokenizer.eos_token_id)

    def encode(self, examples: Examples, length: int) -> Encoded:
        pairs = [self._pair(prompt, completion, length) for prompt, completion in examples]
        answers = [torch.tensor(answer, device=self.device) for _, answer in pairs]
        if not self._causal:
            inputs = self._padded([prompt for prompt, _ in pairs])
            labels = pad_sequence(answers, True, IGNORED)
            fed = self.network.prepare_decoder_input_ids_from_labels(labels)
            return (
                lambda: self.network(**inputs, decoder_input_ids=fed, use_cache=False).logits,
                labels,
            )
        ids, mask = self._padded([prompt + answer[:-1] for prompt, answer in pairs]).values()
        labels, model = pad_sequence(answers, True, IGNORED, "left"), LanguageModel(self.network)
        return lambda: model.logits(ids, mask, labels.shape[1]), labels

    def save(self, folder: Path) -> None:
        # It has learned to end with the tokenizer's token, which generate may not know.
        generating = self.network.generation_config
        known = token_list(generating.eos_token_id)
        if not set(self._end) <= set(known):
            generating.eos_token_id = known + self._end
        super().save(folder)

    @torch.no_grad()
    def predict(self, prompts: list[Any], new: int) -> list[dict[str, Any]]:
        """Greedy completions of at most `new` tokens."""
        new, found = min(new, self.limit // 2), dict[int, str]()
        for some in self.in_passes([str(prompt) for prompt in prompts]):
            room = self.limit - new * self._causal
            inputs = self._padded([self._prompt(prompts[at], room) for at in some])
            written = self.network.generate(
                **inputs,
                max_new_tokens=new,
                do_sample=False,
                pad_token_id=self.tokenizer.pad_token_id,
            )[:, inputs["input_ids"].shape[1] * self._causal :]
            found |= dict(zip(some, self.tokenizer.batch_decode(written, skip_special_tokens=True)))
        return [{"prediction": found[at]} for at in range(len(prompts))]

    def _pair(self, prompt: Any, completion: str, length: int) -> tuple[list[int], list[int]]:
        """A long completion loses its end, but leaves the prompt a quarter of the room."""
        answer = self._answer(prompt, completion)
        needed = len(prompt_tokens(prompt, self.tokenizer))
        room = length - min(needed, length // 4) * self._causal
        if len(answer) > room:
            self.note_cut(length)
        answer = answer[:room]
        return self._prompt(prompt, length - len(answer) * self._causal, length), answer

    def _prompt(self, prompt: Any, room: int, length: int | None = None) -> list[int]:
        """A long one loses its start."""
        tokens = prompt_tokens(prompt, self.tokenizer)
        if len(tokens) > room:
            self.note_cut(length or self.limit)
        return tokens[-room:]

    def _answer(self, prompt: Any, completion: str) -> list[int]:
        """Its tokens, and those that end it."""
        if not self._causal:
            return self.tokenizer(text_target=completion, verbose=False)["input_ids"]
        if isinstance(prompt, str):
            return self._continuation(prompt, completion) + self._end
        opening = chat_text(prompt, self.tokenizer, open_turn=True)
        answered = [*prompt, {"role": "assistant", "content": completion}]
        whole = chat_text(answered, self.tokenizer, open_turn=False)
        if whole.startswith(opening) and (turn := whole.removeprefix(opening).rstrip()):
            return self._continuation(opening, turn)  # The template has ended the turn.
        return self._continuation(opening, completion) + self._end

    def _continuation(self, opening: str, text: str) -> list[int]:
        """The text's tokens. Some tokenizers would put a space before it if it stood alone."""
        before, together = self.tokens(opening), self.tokens(opening + text)
        return together[len(before) :] if together[: len(before)] == before else self.tokens(text)

    def _padded(self, rows: list[list[int]]) -> dict[str, Tensor]:
        if self._causal:
            ids, mask = left_padded(rows, self.tokenizer.pad_token_id, self.device)
            return {"input_ids": ids, "attention_mask": mask}
        padded = self.tokenizer.pad({"input_ids": rows}, padding_side="right", return_tensors="pt")
        return dict(padded.to(self.device))


def check_writes_text(name: str, config: Any) -> None:
    """Raise unless the model was saved with a head for that."""
    kinds = "ForCausalLM", "LMHeadModel", "ForConditionalGeneration"
    if not any(each.endswith(kinds) for each in config.architectures or ()):
        raise ValueError(
            f"{name} is neither a language model that writes text nor a classifier with a trained "
            "head. For prompts and chats, tune one such as HuggingFaceTB/SmolLM2-135M-Instruct. To "
            "classify, tune it on labelled text."
        )
