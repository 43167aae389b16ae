"""Teach a chat model to give the right sum, briefly, from a reward alone and with no backward pass.

    python examples/tune_on_reward.py

It prints held-out answers before and after, and takes a few minutes on a CPU.
"""

import argparse
import itertools
import random
import re
from typing import Any

import torch

from torch_zo.commands import usage

with usage.extra("transformers"):
    from transformers import AutoModelForCausalLM, AutoTokenizer, pipeline

    from torch_zo.integrations.transformers import RewardConfig, ZerothOrderRewardTrainer

LENGTH, SHOWN = 12, 5


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="a hub id or a folder")
    add("--steps", type=usage.integer(1), default=30)
    add("--seed", type=usage.integer(0, 2**32 - 1), default=0)
    add("--out", type=usage.output_folder, default="outputs/tune_on_reward")
    return parser


def questions() -> list[dict[str, Any]]:
    """Each row has a prompt, and a column that goes to the reward function."""
    system = {"role": "system", "content": "Be brief."}
    rows = [
        {"prompt": [system, {"role": "user", "content": f"What is {a} + {b}?"}], "total": a + b}
        for a, b in itertools.product(range(1, 20), repeat=2)
    ]
    random.Random(0).shuffle(rows)
    return rows


def correct(completions: list[Any], total: list[int], **_: Any) -> list[float]:
    """1 if the answer's last number is the sum."""
    numbers = [re.findall(r"\d+", completion[0]["content"]) for completion in completions]
    return [float(found[-1:] == [str(wanted)]) for found, wanted in zip(numbers, total)]


def show(when: str, trainer: Any, rows: list[dict[str, Any]]) -> None:
    print(f"{when}: {trainer.evaluate(rows)['eval_reward']:.0%} of sampled answers are right")
    write = pipeline("text-generation", trainer.model, tokenizer=trainer.processing_class)
    for row in rows[:SHOWN]:
        answer = write(row["prompt"], max_new_tokens=LENGTH, return_full_text=False)
        print(f"  {row['prompt'][-1]['content']} {answer[0]['generated_text']!r}")


def main(argv: list[str] | None = None) -> None:
    args, rows = flags().parse_args(argv), questions()
    config = RewardConfig(
        str(args.out),
        max_steps=args.steps,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=32,
        num_generations=4,
        max_completion_length=LENGTH,
        save_strategy="no",
        seed=args.seed,
    )
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    trainer = ZerothOrderRewardTrainer(model, correct, config, rows[64:], tokenizer)
    show("before", trainer, rows[:64])
    trainer.train()
    show("after", trainer, rows[:64])
    trainer.save_model()
    print(f"saved to {args.out}")


if __name__ == "__main__":
    main()
