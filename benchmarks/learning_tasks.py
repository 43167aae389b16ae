"""The networks and data of `benchmarks.learning`."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import AutoModelForImageClassification, AutoTokenizer

from torch_zo.attacks import mnist
from torch_zo.finetuning.classification import Classification
from torch_zo.finetuning.examples import Examples, batch_at
from torch_zo.finetuning.framing import framed
from torch_zo.finetuning.loading import tokenizer_of
from torch_zo.integrations.transformers.causal import LanguageModel, left_padded

from . import copying
from .language_models import adapters, load_generator
from .texts import read_rows

_KINDS = ("an abbreviation", "a description", "an entity", "a number", "a person", "a place")
ANSWERS = {kind.split()[1]: kind for kind in _KINDS}
TEXTS = {"sst2": "dev.tsv", "trec": "test.tsv"}  # with the file of each that is held out
IGNORED = -100
# A model's input, and its labels.
Batch = tuple[Any, Tensor]


class Task(NamedTuple):
    model: nn.Module
    logits: Callable[[Any], Tensor]  # of a batch's input
    batch: Callable[[int], Batch]  # of a step
    held_out: Sequence[Batch]
    features: Callable[[Any], Tensor] | None = None  # for a linear probe
    exact: bool = False  # True if a row counts as right only with all its labels


def text_task(args: argparse.Namespace, seed: int) -> Task:
    """Classify sentences in batches of 16, with the model that `torch-zo finetune` builds."""
    files = "train.tsv", TEXTS[args.task]
    train, dev = (read_rows(args.data / args.task / name) for name in files)
    task = Classification(args.model, None, sorted({label for _, label in train}))
    task.prepare(args.lora, None, ("sentence", "label"), False)
    task.begin(train)
    model = task.model.to(getattr(torch, args.dtype))

    def encode(rows: Examples) -> Batch:
        return task.encode(rows, task.limit)

    return Task(
        model,
        lambda compute: compute(),
        lambda step: encode(batch_at(train, step, args.rows or 16, seed)),
        [*map(encode, _by_length(dev))],
    )


def _keywords(text: str, label: str) -> str:
    return " ".join(sorted(sorted(text.split(), key=len)[-3:])) + ":"


# For each generation task, its data and the prompt for a row. The answer is the row's text.
PROMPTS: dict[str, tuple[str, Callable[[str, str], str]]] = {
    "questions": ("trec", lambda text, label: f"Ask for {ANSWERS[label]}:"),
    "keywords": ("trec", _keywords),
    "reviews": ("sst2", lambda text, label: f"From a {('bad', 'good')[int(label)]} review:"),
}


def generation_task(args: argparse.Namespace, seed: int) -> Task:
    """Write a row's text after its prompt, in batches of 8. The prompt has no loss."""
    folder, prompt = PROMPTS[args.task]
    rows = read_rows(args.data / folder / "train.tsv")
    tokenizer, model = AutoTokenizer.from_pretrained(args.model), load_generator(args)

    def encode(batch: Examples) -> Batch:
        prompts = tokenizer([prompt(*row) for row in batch])["input_ids"]
        texts = tokenizer([f" {text.strip()}\n" for text, _ in batch])["input_ids"]
        if model.config.is_encoder_decoder:
            inputs = {
                "input_ids": _padded(prompts),
                "decoder_input_ids": _padded([[0, *t[:-1]] for t in texts]),
            }
            return inputs | {"attention_mask": inputs["input_ids"] != 0}, _padded(texts, IGNORED)
        labels = [[IGNORED] * (len(p) - 1) + text for p, text in zip(prompts, texts)]
        return {"input_ids": _padded([p + t[:-1] for p, t in zip(prompts, texts)])}, _padded(
            labels, IGNORED
        )

    # The official test rows are of another length and style, so some training ones are held out.
    return Task(
        model,
        lambda inputs: model(**inputs, use_cache=False).logits,
        lambda step: encode(batch_at(rows[256:], step, args.rows or 8, seed)),
        [*map(encode, _by_length(rows[:256]))],
    )


def copying_task(args: argparse.Namespace, seed: int) -> Task:
    """Answer from the prompt, in batches of 8. Prompts open as `torch-zo finetune` opens them.

    Greedy decoding gives a row's answer exactly if each of its tokens is the likeliest.
    """
    model = load_generator(args)
    two_sided, cpu = model.config.is_encoder_decoder, torch.device("cpu")
    plain = tokenizer_of(args.model)
    tokenizer = plain if two_sided else framed(args.model, not args.bare, args.cue == "added")
    causal, end = LanguageModel(model), "" if two_sided else "\n"

    def encode(batch: Examples) -> Batch:
        if args.cue == "own":
            batch = [(prompt, f" {answer}") for prompt, answer in batch]
        else:
            batch = [(copying.without_cue(prompt), answer) for prompt, answer in batch]
        prompts = tokenizer([f" {prompt}" for prompt, _ in batch])["input_ids"]
        texts = [answer + end for _, answer in batch]
        answers = plain(texts, add_special_tokens=two_sided)["input_ids"]
        if two_sided:
            labels = _padded(answers, IGNORED)
            inputs = dict(zip(("input_ids", "attention_mask"), left_padded(prompts, 0, cpu)))
            inputs["decoder_input_ids"] = _padded([[0, *each[:-1]] for each in answers])
            return lambda: model(**inputs, use_cache=False).logits, labels
        labels = left_padded(answers, IGNORED, cpu)[0]
        ids, mask = left_padded([p + a[:-1] for p, a in zip(prompts, answers)], 0, cpu)
        return partial(causal.logits, ids, mask, labels.shape[1]), labels

    rows, held_out = (copying.examples(args.task, each) for each in (False, True))
    return Task(
        model,
        lambda compute: compute(),
        lambda step: encode(batch_at(rows, step, args.rows or 8, seed)),
        [*map(encode, _by_length(held_out))],
        exact=True,
    )


def digits_task(args: argparse.Namespace, seed: int) -> Task:
    """Train from scratch, in batches of 128."""
    train, test = mnist.load()
    if args.task == "mlp":
        layers = [nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()]
        model = nn.Sequential(*layers, nn.Linear(128, 10))
    else:
        layers = [nn.Conv2d(1, 8, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Conv2d(8, 16, 5)]
        model = nn.Sequential(*layers, nn.MaxPool2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))
    batch = partial(_drawn, train.images, train.labels, args.rows or 128, seed)
    return Task(model, model, batch, [(test.images, test.labels)])


def new_head_task(args: argparse.Namespace, seed: int) -> Task:
    """An image classifier with a new head, on scikit-learn's digits, in batches of 16.

    The model is timm's, or that of transformers if its name has a slash.
    """
    import timm
    from peft import inject_adapter_in_model
    from sklearn.datasets import load_digits

    digits = load_digits()
    order = torch.randperm(len(digits.target), generator=torch.Generator().manual_seed(0))
    small, labels = torch.tensor(digits.images).float()[order], torch.tensor(digits.target)[order]
    images = nn.functional.interpolate(
        small.unsqueeze(1) / 16, size=56 if "/" in args.model else 64, mode="bilinear"
    )
    images = (images.expand(-1, 3, -1, -1) - 0.45) / 0.225
    if "/" in args.model:
        model: Any = AutoModelForImageClassification.from_pretrained(args.model, num_labels=10)
        logits, head = (lambda x: model(x).logits), model.classifier
    else:
        model = logits = timm.create_model(args.model, pretrained=True, num_classes=10)
        head = model.get_classifier()
    if args.lora:
        kinds, modules = (nn.Linear, nn.Conv2d), model.named_modules()
        names = [name for name, each in modules if isinstance(each, kinds) and each is not head]
        inject_adapter_in_model(adapters(names), model)
        head.requires_grad_(True)

    def features(x: Tensor) -> Tensor:
        seen = []
        with head.register_forward_pre_hook(lambda _, args: seen.append(args[0].flatten(1))):
            logits(x)
        return seen[0]

    return Task(
        model.eval(),
        logits,
        partial(_drawn, images[:1000], labels[:1000], args.rows or 16, seed),
        [*zip(images[1000:1400].split(50), labels[1000:1400].split(50))],
        features,
    )


def _drawn(images: Tensor, labels: Tensor, size: int, seed: int, step: int) -> Batch:
    draw = torch.Generator().manual_seed(1_000_000 * seed + step)
    rows = torch.randint(len(labels), (size,), generator=draw)
    return images[rows], labels[rows]


def _padded(rows: list[list[int]], value: int = 0) -> Tensor:
    return nn.utils.rnn.pad_sequence([*map(torch.tensor, rows)], True, value)


def _by_length(rows: Examples) -> list[Examples]:
    rows = sorted(rows, key=lambda row: len(row[0]))
    return [rows[at : at + 32] for at in range(0, len(rows), 32)]


TASKS = {
    **dict.fromkeys(TEXTS, text_task),
    **dict.fromkeys(PROMPTS, generation_task),
    **dict.fromkeys(copying.ROWS, copying_task),
    "head": new_head_task,
    "mlp": digits_task,
    "cnn": digits_task,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The task, and the flags that define it."""
    parser.add_argument("task", choices=list(TASKS))
    parser.add_argument("--model", help="its name on the hub; mlp and cnn need none")
    parser.add_argument("--data", type=Path, help="for text: the folder that holds sst2/ and trec/")
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--default-adapters", action="store_true", help="peft's own, with --lora")
    parser.add_argument("--quantized", action="store_true", help="a 4-bit base for a generator")
    parser.add_argument(
        "--bare", action="store_true", help="no line break before a task that copies"
    )
    parser.add_argument(
        "--cue",
        choices=["own", "none", "added"],
        default="own",
        help="what ends a prompt to copy from: the task's own cue, nothing, or finetune's cue",
    )
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--rows", type=int, help="in a batch")


def check_arguments(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Exit if the task lacks one that it needs."""
    if TASKS[args.task] is not digits_task and not args.model:
        parser.error(f"{args.task} needs --model")
    if args.task in (*TEXTS, *PROMPTS) and not args.data:
        parser.error(f"{args.task} needs --data")
