"""The networks and data of `benchmarks.learning`."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import torch
from support.labelled_text import read_rows
from support.text_model import Rows, batch_at, with_independent_rows
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_zo.attacks import mnist

from .finetuning import DESCRIPTIONS

_KINDS = ("an abbreviation", "a description", "an entity", "a number", "a person", "a place")
ANSWERS = {kind.split()[1]: kind for kind in _KINDS}
TEXTS = {
    "sst2": ("dev.tsv", DESCRIPTIONS),
    "trec": ("test.tsv", {key: f"This question asks for {kind}." for key, kind in ANSWERS.items()}),
}
IGNORED = -100


class Task(NamedTuple):
    model: nn.Module
    closure: Callable[[int], Callable[[], Tensor]]  # of a step, giving losses by row or token
    evaluate: Callable[[], tuple[float, float]]  # held-out loss and accuracy


def text_task(args: argparse.Namespace, seed: int) -> Task:
    """Classify sentences, in batches of 16."""
    held_out, descriptions = TEXTS[args.task]
    train, dev = (read_rows(args.data / name) for name in ("train.tsv", held_out))
    model = with_independent_rows(args.model, descriptions, args.lora)
    model.to(getattr(torch, args.dtype))
    return Task(
        model,
        lambda step: model.closure(batch_at(train, step, 16, seed), "none"),
        lambda: model.evaluate(dev),
    )


def questions_task(args: argparse.Namespace, seed: int) -> Task:
    """Write a TREC question for a kind of answer, in batches of 8. The prompt has no loss."""
    rows = read_rows(args.data / "train.tsv")
    # The official test questions are shorter and plainer, so some training ones are held out.
    train, dev = rows[256:], sorted(rows[:256], key=lambda row: len(row[0]))
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=args.dtype).eval()

    def encode(batch: Rows) -> tuple[Tensor, Tensor]:
        prompts = tokenizer([f"Ask for {ANSWERS[label]}:" for _, label in batch])["input_ids"]
        texts = tokenizer([f" {text}\n" for text, _ in batch])["input_ids"]
        tokens = [torch.tensor(prompt + text[:-1]) for prompt, text in zip(prompts, texts)]
        labels = [torch.tensor([IGNORED] * (len(p) - 1) + text) for p, text in zip(prompts, texts)]
        pad = nn.utils.rnn.pad_sequence
        return pad(tokens, True), pad(labels, True, IGNORED)

    def logits_and_losses(tokens: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        logits = model(input_ids=tokens, use_cache=False).logits.float()
        losses = nn.functional.cross_entropy(
            logits.flatten(0, 1), labels.flatten(), reduction="none"
        )
        return logits, losses.view_as(labels)

    def closure(step: int) -> Callable[[], Tensor]:
        batch = encode(batch_at(train, step, 8, seed))
        return lambda: logits_and_losses(*batch)[1]

    @torch.no_grad()
    def evaluate() -> tuple[float, float]:
        loss, right, count = 0.0, 0, 0
        for at in range(0, len(dev), 32):
            tokens, labels = encode(dev[at : at + 32])
            logits, losses = logits_and_losses(tokens, labels)
            loss, right = (
                loss + float(losses.sum()),
                right + int((logits.argmax(2) == labels).sum()),
            )
            count += int((labels != IGNORED).sum())
        return loss / count, right / count

    return Task(model, closure, evaluate)


def digits_task(args: argparse.Namespace, seed: int) -> Task:
    """Train from scratch, in batches of 128."""
    (train, test), draw = mnist.load(), torch.Generator().manual_seed(seed)
    if args.task == "mlp":
        layers = [nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()]
        model = nn.Sequential(*layers, nn.Linear(128, 10))
    else:
        layers = [nn.Conv2d(1, 8, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Conv2d(8, 16, 5)]
        model = nn.Sequential(*layers, nn.MaxPool2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))

    def closure(step: int) -> Callable[[], Tensor]:
        rows = torch.randint(len(train.labels), (128,), generator=draw)
        images, labels = train.images[rows], train.labels[rows]
        return lambda: nn.functional.cross_entropy(model(images), labels, reduction="none")

    @torch.no_grad()
    def evaluate() -> tuple[float, float]:
        loss = nn.functional.cross_entropy(model(test.images), test.labels)
        return float(loss), mnist.accuracy(model, test)

    return Task(model, closure, evaluate)


TASKS = {
    "sst2": text_task,
    "trec": text_task,
    "questions": questions_task,
    "mlp": digits_task,
    "cnn": digits_task,
}
