"""Prompts or chats, and what the model is to write after them. Only that has a loss."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, GenerationConfig

from ..integrations.transformers.causal import LanguageModel, left_padded, token_list
from ..networks.cross_entropy import IGNORED, cross_entropy
from .examples import Example, Examples
from .framing import framed
from .loading import Encoded, PretrainedTask, config_of
from .prompting import Prompting, check_writes_text
from .task import Scores

# What is kept of the model's generation_config. Its beams, least lengths and penalties were set for
# its earlier task, and would override what it has been taught.
_KEPT = "bos_token_id", "decoder_start_token_id", "do_sample", "temperature", "top_k", "top_p"


class Generation(PretrainedTask):
    """The task of writing text, with a causal model or with an encoder and a decoder."""

    def __init__(
        self, name: str, device: torch.device | None, prompts: Sequence[Any] = (), cue: bool = False
    ) -> None:
        """The `prompts` that it will train on decide how the tokenizer opens a text.

        With `cue`, a causal model's tokenizer also marks where a text ends.
        """
        config = config_of(name)
        self._causal = not config.is_encoder_decoder
        self.peft_task = "CAUSAL_LM" if self._causal else "SEQ_2_SEQ_LM"
        check_writes_text(name, config)
        kind = AutoModelForCausalLM if self._causal else AutoModelForSeq2SeqLM
        super().__init__(name, kind, config, device)
        usual = self.network.generation_config
        ends = token_list(usual.eos_token_id)
        opening = Prompting(self.tokenizer, self._causal, ends).are_bare(prompts)
        if self._causal and (opening or cue):
            self.tokenizer = framed(name, opening, cue)
        self.prompting = Prompting(self.tokenizer, self._causal, ends)
        kept = _KEPT if usual.do_sample else _KEPT[:2]
        self.network.generation_config = GenerationConfig(
            eos_token_id=self.prompting.stops or None,
            pad_token_id=self.tokenizer.pad_token_id,
            **{key: getattr(usual, key) for key in kept},
        )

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

    def evaluate(self, examples: Examples) -> Scores:
        """Score the examples.

        Greedy decoding writes an answer just if each of its tokens is the likeliest in turn.
        """
        loss, count, right = 0.0, 0, dict[int, bool]()
        for some, logits, labels in self.scored(examples):
            loss += float(cross_entropy(logits, labels).sum())
            count += int((labels != IGNORED).sum())
            fitting = (logits.argmax(-1) == labels) | (labels == IGNORED)
            right |= dict(zip(some, fitting.all(1).tolist()))
        return Scores(loss / count, [right[at] for at in range(len(examples))])

    def length_of(self, example: Example) -> int:
        return len(self.prompting.prompt(example[0])) + len(self.prompting.answer(*example))

    @torch.no_grad()
    def complete(self, prompts: list[Any], new: int) -> list[str]:
        """Return greedy completions of at most `new` tokens."""
        new, found = min(new, self.limit // 2), dict[int, str]()
        room = self.limit - new * self._causal
        for some in self.in_passes(len(self.prompting.prompt(each)) for each in prompts):
            rows = [self._cut(self.prompting.prompt(prompts[at]), room, self.limit) for at in some]
            inputs = self._padded(rows)
            written = self.network.generate(**inputs, max_new_tokens=new, do_sample=False)
            start = inputs["input_ids"].shape[1] if self._causal else 1
            found |= dict(zip(some, map(self.prompting.decoded, written[:, start:].tolist())))
        return [found[at] for at in range(len(prompts))]

    def _pair(self, prompt: Any, completion: Any, length: int) -> tuple[list[int], list[int]]:
        """Tokenize and cut a pair.

        A long completion loses its end, but leaves the prompt a quarter of the length.
        """
        tokens, answer = self.prompting.prompt(prompt), self.prompting.answer(prompt, completion)
        room = length - min(len(tokens), length // 4) * self._causal
        if len(answer) > room:
            self.note_cut(length)
        answer = answer[:room]
        return self._cut(tokens, length - len(answer) * self._causal, length), answer

    def _cut(self, prompt: list[int], room: int, length: int) -> list[int]:
        if len(prompt) > room:
            self.note_cut(length)
        return self.prompting.cut(prompt, room)

    def _padded(self, rows: list[list[int]]) -> dict[str, Tensor]:
        if self._causal:
            ids, mask = left_padded(rows, self.tokenizer.pad_token_id, self.device)
            return {"input_ids": ids, "attention_mask": mask}
        padded = self.tokenizer.pad({"input_ids": rows}, padding_side="right", return_tensors="pt")
        return dict(padded.to(self.device))
