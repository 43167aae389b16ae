"""Classifies text by its similarity to one sentence for each class, so no head is trained."""

import random
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

Rows = list[tuple[str, str]]


class TextClassifier(nn.Module):
    """Logits are 20 × the cosine between mean-pooled embeddings of a text and of each class."""

    def __init__(self, name: str, descriptions: dict[str, str], lora: bool) -> None:
        super().__init__()
        self.descriptions = descriptions
        self.tokenizer: Any = AutoTokenizer.from_pretrained(name)
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        self.encoder = AutoModel.from_pretrained(name)
        if lora:
            from peft import LoraConfig, get_peft_model

            self.encoder = get_peft_model(self.encoder, LoraConfig(r=8, lora_alpha=16))
        self.eval()

    def closure(self, rows: Rows) -> Callable[[], Tensor]:
        """The loss on these rows. Tokenizing happens once here, not in every probe."""
        inputs, labels = self._encode(rows)
        return lambda: nn.functional.cross_entropy(self(inputs), labels)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        hidden = self.encoder(**inputs).last_hidden_state.float()
        pooled = nn.functional.normalize((hidden * inputs["attention_mask"][..., None]).sum(1))
        classes = len(self.descriptions)
        return 20 * pooled[:-classes] @ pooled[-classes:].T

    @torch.no_grad()
    def evaluate(self, rows: Rows) -> tuple[float, float]:
        """Mean loss and accuracy."""
        rows = sorted(rows, key=lambda row: len(row[0]))
        batches = [self._encode(rows[at : at + 64]) for at in range(0, len(rows), 64)]
        logits = torch.cat([self(inputs) for inputs, _ in batches])
        labels = torch.cat([labels for _, labels in batches])
        loss = nn.functional.cross_entropy(logits, labels)
        return float(loss), float((logits.argmax(1) == labels).float().mean())

    def _encode(self, rows: Rows) -> tuple[dict[str, Tensor], Tensor]:
        texts = [text for text, _ in rows] + list(self.descriptions.values())
        inputs = self.tokenizer(
            texts, padding=True, truncation=True, max_length=128, return_tensors="pt"
        )
        classes = list(self.descriptions)
        return dict(inputs), torch.tensor([classes.index(label) for _, label in rows])


def batch_at(rows: Rows, step: int, size: int, seed: int) -> Rows:
    """Rows of similar length, which waste little padding; a function of the step, to resume."""
    draw = random.Random(f"{seed} {step}")
    pool = sorted(draw.sample(rows, min(8 * size, len(rows))), key=lambda row: len(row[0]))
    start = size * draw.randrange(max(1, len(pool) // size))
    return pool[start : start + size]
