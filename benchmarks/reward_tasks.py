"""The models, prompts and rewards of `benchmarks.rewards`, and how a tuned model is judged."""

import random
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer
from tune_on_reward import LENGTH, correct, questions

from .texts import read_rows

Row = dict[str, Any]
DISTILGPT2, SMOLLM2 = "distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"
JUDGE = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
# Held-out prompts, the samples for each, and the prompts whose samples give the KL divergence.
HELD_OUT, SAMPLES, FOR_KL = 64, 3, 48


class Task(NamedTuple):
    name: str  # of the model
    rows: list[Row]  # the first are held out
    reward: Callable[..., list[float]]
    length: int  # of a completion, at most

    def load(self) -> tuple[Any, Any]:
        """The model and its tokenizer."""
        tokenizer = AutoTokenizer.from_pretrained(self.name, padding_side="left")
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return AutoModelForCausalLM.from_pretrained(self.name, dtype=torch.float32), tokenizer


def _openings(path: Path) -> list[Row]:
    """The first three words of texts, each opening once."""
    texts = [text.split() for text, _ in read_rows(path)[:5000]]
    openings = dict.fromkeys(" ".join(words[:3]) for words in texts if len(words) > 6)
    return [{"prompt": opening} for opening in openings]


def sentiment(data: Path) -> Task:
    """Go on from a review's first words. A classifier gives the probability of "positive"."""
    judge = AutoModelForSequenceClassification.from_pretrained(JUDGE)
    tokenizer = AutoTokenizer.from_pretrained(JUDGE)

    @torch.no_grad()
    def positive(prompts: list[str], completions: list[str], **_: Any) -> list[float]:
        texts = [prompt + completion for prompt, completion in zip(prompts, completions)]
        logits = judge(**tokenizer(texts, padding=True, return_tensors="pt")).logits
        return logits.softmax(1)[:, 1].tolist()

    return Task(DISTILGPT2, _openings(data / "sst2/train.tsv"), positive, 10)


def sums(data: Path) -> Task:
    """Add two numbers below 20 in a chat. The answer's last number must be the sum."""
    return Task(SMOLLM2, questions(), correct, LENGTH)


def letters(data: Path) -> Task:
    """Go on from a question's first words, with words that hold an s. For choosing defaults."""

    def share(completions: list[str], **_: Any) -> list[float]:
        found = [{word for word in text.lower().split() if "s" in word} for text in completions]
        return [len(words) / 10 for words in found]

    return Task(DISTILGPT2, _openings(data / "trec/train.tsv"), share, 10)


def larger(data: Path) -> Task:
    """Name the larger of two numbers, as the answer's last number. For choosing defaults."""
    draw, system = random.Random(0), {"role": "system", "content": "Help out."}
    rows = [
        {
            "prompt": [system, {"role": "user", "content": f"Pick the larger: {a}, {b}"}],
            "total": max(a, b),
        }
        for a, b in (draw.sample(range(100), 2) for _ in range(400))
    ]
    return Task(SMOLLM2, rows, correct, LENGTH)


TASKS = {"sentiment": sentiment, "sums": sums, "letters": letters, "larger": larger}


@torch.no_grad()
def complete(
    task: Task, model: Any, tokenizer: Any, rows: list[Row], sample: bool = True
) -> tuple[Tensor, Tensor, list[float]]:
    """The prompts with their completions, a mask of the tokens that count, and the rewards."""
    prompts = [row["prompt"] for row in rows]
    how = {"padding": True, "return_tensors": "pt"}
    if chat := not isinstance(prompts[0], str):
        inputs = tokenizer.apply_chat_template(prompts, add_generation_prompt=True, **how)
    else:
        inputs = tokenizer(prompts, **how)
    sampling = {"top_k": 0, "top_p": 1.0, "temperature": 1.0} if sample else {}
    end, pad = tokenizer.eos_token_id, tokenizer.pad_token_id
    new = model.generate(
        **inputs, do_sample=sample, max_new_tokens=task.length, pad_token_id=pad, **sampling
    )[:, inputs["input_ids"].shape[1] :]
    texts = tokenizer.batch_decode(new, skip_special_tokens=True)
    completions = [[{"role": "assistant", "content": text}] for text in texts] if chat else texts
    columns = {key: [row[key] for row in rows] for key in rows[0] if key != "prompt"}
    counted = (new == end).cumsum(1) - (new == end).long() == 0
    ids = torch.cat([inputs["input_ids"], new], 1)
    mask = torch.cat([inputs["attention_mask"], counted], 1)
    return ids, mask, task.reward(prompts=prompts, completions=completions, **columns)


@torch.no_grad()
def evaluate(task: Task, model: Any, tokenizer: Any, seed: int) -> tuple[float, float]:
    """The mean held-out reward, and the KL divergence from the start in nats a completion."""
    start, rewards, divergences, training = task.load()[0], [], [], model.training
    model.eval()
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        for _ in range(SAMPLES):
            ids, mask, scores = complete(task, model, tokenizer, task.rows[:HELD_OUT])
            rewards += scores
    width = _prompt_width(task, tokenizer)
    for rows, seen in zip(ids[:FOR_KL].split(8), mask[:FOR_KL].split(8)):
        given = {"attention_mask": seen, "position_ids": (seen.cumsum(1) - 1).clamp(min=0)}
        now, then = (
            each(rows, **given, logits_to_keep=rows.shape[1] - width + 1).logits[:, :-1]
            for each in (model, start)
        )
        now, then = now.log_softmax(-1), then.log_softmax(-1)
        divergences += ((now.exp() * (now - then)).sum(-1) * seen[:, width:]).sum(1).tolist()
    model.train(training)
    return sum(rewards) / len(rewards), sum(divergences) / len(divergences)


def _prompt_width(task: Task, tokenizer: Any) -> int:
    prompts = [row["prompt"] for row in task.rows[:HELD_OUT]]
    if isinstance(prompts[0], str):
        return max(map(len, tokenizer(prompts)["input_ids"]))
    return max(
        map(len, tokenizer.apply_chat_template(prompts, add_generation_prompt=True).input_ids)
    )
