"""Tuning on a reward: held-out reward against KL divergence from the start, at equal samples.

    python -m benchmarks.rewards sentiment start guided grpo:1e-4 es:1e-3 --data FOLDER

- `start` is the model as it comes.
- `guided` is ZerothOrderRewardTrainer, untuned.
- `grpo:RATE` is TRL's GRPOTrainer, which backpropagates through all weights.
- `lora:RATE` is the same with adapters of rank 8 on every linear layer, and gradient checkpointing.
- `es:SIGMA` is the evolution strategy of Qiu et al., "Evolution Strategies at Scale: LLM
  Fine-Tuning Beyond Reinforcement Learning", with their rate of half the noise's size.

A step is 4 prompts with 4 completions each. Each line of output has the samples scored, the
reward, the divergence and the seconds of training, at each mark.
"""

import argparse
import json
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from transformers import PrinterCallback, TrainerCallback

from .language_models import adapters
from .reward_tasks import HELD_OUT, TASKS, Task, complete, evaluate

PROMPTS, GROUP = 4, 4
# An iteration of the evolution strategy decodes the same prompts under each member.
MEMBERS, PROMPTS_OF_A_MEMBER = 10, 8
AfterStep = Callable[[], None]


def trainer_for(
    method: str, task: Task, model: Any, tokenizer: Any, steps: int, seed: int, folder: str
) -> Any:
    """Ours or TRL's, with the same arguments where both have them."""
    shared: dict[str, Any] = {
        "max_steps": steps,
        "per_device_train_batch_size": PROMPTS * GROUP,
        "num_generations": GROUP,
        "max_completion_length": task.length,
        "seed": seed,
        "use_cpu": True,
        "save_strategy": "no",
        "disable_tqdm": True,
    }
    rows = task.rows[HELD_OUT:]
    if method == "guided":
        from torch_zo.integrations.transformers import RewardConfig, ZerothOrderRewardTrainer

        args = RewardConfig(folder, **shared)
        return ZerothOrderRewardTrainer(model, task.reward, args, rows, processing_class=tokenizer)
    from datasets import Dataset
    from trl import GRPOConfig, GRPOTrainer

    name, _, rate = method.partition(":")
    # TRL's default of 16 bits would slow it down on a CPU. Dropout would only add noise.
    quick = {"bf16": False, "gradient_checkpointing": name == "lora", "disable_dropout": True}
    args = GRPOConfig(folder, learning_rate=float(rate), **shared, **quick)
    lora = adapters("all-linear") if name == "lora" else None
    data = Dataset.from_list(rows)
    return GRPOTrainer(model, task.reward, args, data, None, tokenizer, peft_config=lora)


def train(trainer: Any, after_step: AfterStep) -> None:
    class Watcher(TrainerCallback):
        def on_step_end(self, *args: Any, **kwargs: Any) -> None:
            after_step()

    trainer.remove_callback(PrinterCallback)
    trainer.add_callback(Watcher())
    trainer.train()


@torch.no_grad()
def evolve(task: Task, model: Any, tokenizer: Any, sigma: float, draw: random.Random) -> None:
    """One iteration: θ += σ/2 · mean(z · ε), where z is a member's standardized greedy reward."""
    params, rows = list(model.parameters()), draw.sample(task.rows[HELD_OUT:], PROMPTS_OF_A_MEMBER)
    centres = [p.clone() for p in params]
    plain, weighted = ([torch.zeros_like(p) for p in params] for _ in range(2))
    rewards = torch.zeros(MEMBERS)
    for member in range(MEMBERS):
        for p, centre in zip(params, centres):
            p.normal_(0, sigma).add_(centre)
        rewards[member] = torch.tensor(complete(task, model, tokenizer, rows, False)[2]).mean()
        for p, centre, total, scaled in zip(params, centres, plain, weighted):
            total.add_(p.sub_(centre))
            scaled.add_(p, alpha=float(rewards[member]))
    for p, centre, total, scaled in zip(params, centres, plain, weighted):
        direction = (scaled - rewards.mean() * total) / (rewards.std() + 1e-8)
        p.copy_(centre + direction / (2 * MEMBERS) if rewards.std() else centre)


def run(task: Task, method: str, steps: int, marks: list[int], seed: int) -> list[list[float]]:
    """(samples, reward, divergence, seconds) at each mark."""
    torch.manual_seed(seed)
    model, tokenizer = task.load()
    if method == "start":
        return [[0, *evaluate(task, model, tokenizer, seed), 0.0]]
    samples, seconds, began, curve = 0, 0.0, 0.0, list[list[float]]()

    def counted(**given: Any) -> list[float]:
        nonlocal samples
        samples += len(given["completions"])
        return task.reward(**given)

    def after_step() -> None:
        nonlocal seconds, began
        seconds += time.perf_counter() - began
        if samples in [PROMPTS * GROUP * mark for mark in (*marks, steps)]:
            curve.append([samples, *evaluate(task, model, tokenizer, seed), seconds])
        began = time.perf_counter()

    watched, draw = task._replace(reward=counted), random.Random(seed)
    if method.startswith("es:"):
        began = time.perf_counter()
        while samples < PROMPTS * GROUP * steps:
            evolve(watched, model, tokenizer, float(method.partition(":")[2]), draw)
            after_step()
        return curve
    with tempfile.TemporaryDirectory() as folder:
        trainer = trainer_for(method, watched, model, tokenizer, steps, seed, folder)
        began = time.perf_counter()
        train(trainer, after_step)
    return curve


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--data", type=Path, required=True, help="holds sst2/ and trec/")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--marks", type=int, nargs="*", default=[], help="other steps to evaluate")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = parser.parse_args(argv)
    task = TASKS[args.task](args.data)
    for seed in args.seeds:
        for method in args.methods:
            curve = run(task, method, args.steps, args.marks, seed)
            rounded = [[round(x, 4) for x in point] for point in curve]
            setup = {"task": args.task, "method": method, "seed": seed}
            print(json.dumps(setup | {"curve": rounded}), flush=True)


if __name__ == "__main__":
    main()
