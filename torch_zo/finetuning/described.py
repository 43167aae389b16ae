"""Classifies text with one sentence for each class, so no head is trained.

transformers has no model of this form, so new runs use classification.py. Runs that began in
checkpoint format 1 go on with these.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoTokenizer

from .. import fingerprints
from .task import Scores

Rows = list[tuple[str, str]]
Inputs = dict[str, Tensor]


class Classifier(nn.Module):
    """A transformers model in `encoder`. A subclass supplies `forward` and `inputs`."""

    def __init__(self, name: str, descriptions: dict[str, str], lora: bool, kind: Any) -> None:
        super().__init__()
        self.descriptions = descriptions
        self.tokenizer: Any = AutoTokenizer.from_pretrained(name)
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        self.encoder = kind.from_pretrained(name)
        if lora:
            from peft import LoraConfig, get_peft_model

            self.encoder = get_peft_model(self.encoder, LoraConfig(r=8, lora_alpha=16))
        self.eval()

    def inputs(self, texts: list[str]) -> Inputs:
        """What `forward` takes to give these texts' logits."""
        encoded = self.tokenizer(
            texts, padding=True, truncation=True, max_length=128, return_tensors="pt"
        )
        return dict(encoded)

    def closure(self, rows: Rows, reduction: str = "mean") -> Callable[[], Tensor]:
        """The loss on these rows. Tokenizing happens once here, not in every probe."""
        inputs, labels = self.encode(rows)
        return lambda: nn.functional.cross_entropy(self(inputs), labels, reduction=reduction)

    @torch.no_grad()
    def evaluate(self, rows: Rows) -> Scores:
        """In batches of similar length."""
        order = sorted(range(len(rows)), key=lambda at: len(rows[at][0]))
        parts = (
            [rows[at] for at in order[start : start + 64]] for start in range(0, len(rows), 64)
        )
        batches, back = [*map(self.encode, parts)], torch.tensor(order).argsort()
        logits = torch.cat([self(inputs) for inputs, _ in batches])[back]
        labels, classes = torch.cat([labels for _, labels in batches])[back], [*self.descriptions]
        loss, found = nn.functional.cross_entropy(logits, labels), logits.argmax(1)
        return Scores(float(loss), (found == labels).tolist(), [classes[each] for each in found])

    def encode(self, rows: Rows) -> tuple[Inputs, Tensor]:
        """What `forward` takes, and the labels."""
        classes = list(self.descriptions)
        labels = torch.tensor([classes.index(label) for _, label in rows])
        return self.inputs([text for text, _ in rows]), labels


class TextClassifier(Classifier):
    """Logits are 20 × the cosine between mean-pooled embeddings of a text and of each class.

    With `frozen`, the classes are embedded once, into `head`. Otherwise they go along with every
    batch, and so couple its rows.
    """

    def __init__(
        self, name: str, descriptions: dict[str, str], lora: bool, frozen: bool = False
    ) -> None:
        super().__init__(name, descriptions, lora, AutoModel)
        with torch.no_grad():
            classes = super().inputs(list(descriptions.values()))
            self.head = self.embed(classes) if frozen else None

    def inputs(self, texts: list[str]) -> Inputs:
        return super().inputs(texts + list(self.descriptions.values()) * (self.head is None))

    def forward(self, inputs: Inputs) -> Tensor:
        pooled, classes = self.embed(inputs), len(self.descriptions)
        if self.head is not None:
            return 20 * pooled @ self.head.T
        return 20 * pooled[:-classes] @ pooled[-classes:].T

    def embed(self, inputs: Inputs) -> Tensor:
        """A unit vector for each text."""
        hidden = self.encoder(**inputs).last_hidden_state.float()
        return nn.functional.normalize((hidden * inputs["attention_mask"][..., None]).sum(1))


class PromptClassifier(Classifier):
    """A causal language model reads the text, then the start that all descriptions share.

    Logits are those of the token with which each description goes on.
    """

    def __init__(self, name: str, descriptions: dict[str, str], lora: bool) -> None:
        super().__init__(name, descriptions, lora, AutoModelForCausalLM)
        sentences = [" " + sentence for sentence in descriptions.values()]
        tokens = self.tokenizer(sentences, add_special_tokens=False)["input_ids"]
        columns = list(zip(*tokens))
        at = next((at for at, column in enumerate(columns) if len(set(column)) > 1), None)
        if at is None or len(set(columns[at])) < len(tokens):
            raise ValueError(
                "For a language model, the descriptions must be alike up to one word that tells "
                "them all apart, as 'It was great.' and 'It was terrible.' are."
            )
        self.prompt, self.answers = tokens[0][:at], list(columns[at])

    def inputs(self, texts: list[str]) -> Inputs:
        rows = self.tokenizer(texts, truncation=True, max_length=128)["input_ids"]
        rows = {"input_ids": [row + self.prompt for row in rows]}
        inputs = dict(self.tokenizer.pad(rows, padding_side="left", return_tensors="pt"))
        return {**inputs, "position_ids": (inputs["attention_mask"].cumsum(1) - 1).clamp(min=0)}

    def forward(self, inputs: Inputs) -> Tensor:
        logits = self.encoder(**inputs, logits_to_keep=1, use_cache=False).logits
        return logits[:, -1, self.answers].float()


def with_independent_rows(name: str, descriptions: dict[str, str], lora: bool) -> Classifier:
    """By prompt for a causal language model, and otherwise with a frozen head."""
    kinds = AutoConfig.from_pretrained(name).architectures or ()
    if any(kind.endswith(("ForCausalLM", "LMHeadModel")) for kind in kinds):
        return PromptClassifier(name, descriptions, lora)
    return TextClassifier(name, descriptions, lora, frozen=True)


class DescribedTask:
    """Such a classifier as a `Task`."""

    stratified = False

    def __init__(self, name: str, descriptions: dict[str, str], lora: bool, by_row: bool) -> None:
        build = with_independent_rows if by_row else TextClassifier
        self.model: Any = build(name, descriptions, lora)
        self.fingerprint = fingerprints.of_weights(self.model.parameters())

    def begin(self, examples: Rows) -> None:
        return

    def closure(self, examples: Rows, reduction: str) -> Callable[[], Tensor]:
        return self.model.closure(examples, reduction)

    def evaluate(self, examples: Rows) -> Scores:
        return self.model.evaluate(examples)

    def judge(self, examples: Rows) -> float:
        return self.evaluate(examples).loss

    def calibrate(self, examples: Rows) -> None:
        return

    def save(self, folder: Path, adapter: Path | None = None) -> None:
        self.model.encoder.save_pretrained(folder)
        self.model.tokenizer.save_pretrained(folder)
        if getattr(self.model, "head", None) is not None:
            # The texts were tuned toward these embeddings, which the tuned model no longer gives.
            torch.save(dict(zip(self.model.descriptions, self.model.head)), folder / "classes.pt")
