"""A step's time and peak memory on a random Llama, beside inference. It downloads nothing.

    python -m benchmarks.step_costs --size 1B --device cuda --dtype bfloat16

- `guided` is LayerHARP, untuned.
- `lora` backpropagates to adapters of rank 8 on every linear layer, with gradient checkpointing.
- `zosgd` and `mezo` probe every weight, with two passes a step.
- `reward` is a step of ZerothOrderRewardTrainer, which samples the answers itself.

A batch has 8 rows of 512 positions, and the head is applied only to those that have a label. Passes
count a pass that runs in part by its share of the linear layers' work. Repeats are the second and
later calls of an attention within a pass, and own work is the rest of a step's time. Both are given
as shares of the passes' time. Memory is the peak above the weights, the first step included. On a
CPU it is the resident size, which needs Linux. Run on idle cores.
"""

import argparse
import ctypes
import gc
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import tokenizers
import torch
import transformers as tf
from tokenizers.models import WordLevel
from torch import Tensor

import torch_zo as zo

from .memory import kilobytes
from .mezo import MeZO
from .rewards import train

# The width, the feed-forward width, the blocks, the heads of queries and of keys, the vocabulary.
SIZES = {
    "1M": (64, 256, 4, 4, 2, 4096),
    "20M": (384, 1024, 8, 6, 2, 16384),
    "135M": (576, 1536, 30, 9, 3, 49152),
    "1B": (2048, 8192, 16, 32, 8, 128256),
    "8B": (4096, 14336, 32, 32, 8, 128256),
}
ROWS = 8
Losses = Callable[[], Tensor]


class Costs(NamedTuple):
    """What one step took."""

    seconds: float
    inference: float  # the seconds of a plain pass
    passes: float
    repeating: float  # the seconds in repeats of attention


class Setup:
    """A random model, and batches of random tokens whose rows end with `answer` labels."""

    def __init__(self, args: argparse.Namespace) -> None:
        width, inner, blocks, heads, keys, self.vocabulary = SIZES[args.size]
        config = tf.LlamaConfig(
            vocab_size=self.vocabulary,
            hidden_size=width,
            intermediate_size=inner,
            num_hidden_layers=blocks,
            num_attention_heads=heads,
            num_key_value_heads=keys,
            tie_word_embeddings=True,
        )
        torch.manual_seed(0)
        with args.device:
            self.model = tf.AutoModelForCausalLM.from_config(config, dtype=args.dtype).eval()
        linear = [each for each in self.model.modules() if isinstance(each, torch.nn.Linear)]
        for layer in linear:
            layer.register_forward_pre_hook(self._count)
        self.device, self.length, self.answer = args.device, args.length, args.answer
        self.steps, self.costs = args.steps, list[Costs]()
        self.as_loaded: Callable[[], Any] = nullcontext
        self._start, self._work, self._repeating, self._depth = 0.0, 0, 0.0, 0
        for block in self.model.model.layers:
            block.self_attn.forward = partial(self._attend, block.self_attn.forward)

    def repeat(self, step: Callable[[Losses], Any]) -> None:
        """Take a first step and the later ones, each on a new batch."""
        for _ in range(self.steps + 1):
            step(self._batch())
            self.note_step()

    def note_step(self) -> None:
        """Time an inference pass right after it, since a shared machine's speed drifts."""
        end, work = self._now(), self._work
        with torch.no_grad(), self.as_loaded():
            start = self._now()
            self._batch()()
            inference, passes = self._now() - start, work / (self._work - work)
        self.costs.append(Costs(end - self._start, inference, passes, self._repeating))
        self.begin_step()

    def begin_step(self) -> None:
        self._start, self._work, self._repeating = self._now(), 0, 0.0

    def _batch(self) -> Losses:
        ids = torch.randint(self.vocabulary, (ROWS, self.length + 1), device=self.device)
        return partial(self._losses, ids)

    def _now(self) -> float:
        torch.get_device_module(self.device).synchronize()
        return time.perf_counter()

    def _attend(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        start = self._now() if self._depth else None
        self._depth += 1
        try:
            return forward(*args, **kwargs)
        finally:
            self._depth -= 1
            self._repeating += 0 if start is None else self._now() - start

    def _losses(self, ids: Tensor) -> Tensor:
        logits = self.model(ids[:, :-1], use_cache=False, logits_to_keep=self.answer).logits
        return zo.cross_entropy(logits, ids[:, -self.answer :])

    def _count(self, layer: Any, args: Any) -> None:
        self._work += args[0].numel() * layer.out_features


def inference(setup: Setup) -> None:
    with torch.no_grad():
        setup.repeat(lambda losses: losses())


def guided(setup: Setup) -> None:
    setup.repeat(zo.LayerHARP(setup.model, seed=0).step)


def lora(setup: Setup) -> None:
    from peft import LoraConfig, get_peft_model

    setup.model.gradient_checkpointing_enable({"use_reentrant": False})
    setup.model = get_peft_model(setup.model, LoraConfig(r=8, target_modules="all-linear")).train()
    setup.as_loaded = setup.model.disable_adapter
    opt = torch.optim.Adam([p for p in setup.model.parameters() if p.requires_grad], 1e-4)

    def step(losses: Losses) -> None:
        losses().mean().backward()
        opt.step()
        opt.zero_grad()

    setup.repeat(step)


def probing_weights(method: Any, setup: Setup) -> None:
    opt = method(setup.model.parameters(), 1e-6, 1e-3)
    setup.repeat(lambda losses: opt.step(lambda: losses().mean()))


def reward(setup: Setup) -> None:
    from torch_zo.integrations.transformers import RewardConfig, ZerothOrderRewardTrainer

    def even_tokens(completion_ids: list[list[int]], **_: Any) -> list[float]:
        return [sum(token % 2 == 0 for token in row) for row in completion_ids]

    words = tokenizers.Tokenizer(WordLevel({f"w{n}": n for n in range(setup.vocabulary)}, "w0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = tf.PreTrainedTokenizerFast(tokenizer_object=words)
    prompt = torch.randint(setup.vocabulary, (max(setup.length - setup.answer, 1),)).tolist()
    rows = [{"prompt": " ".join(f"w{n}" for n in prompt)}]
    with tempfile.TemporaryDirectory() as folder:
        args = RewardConfig(
            folder,
            per_device_train_batch_size=ROWS,
            num_generations=ROWS,
            max_completion_length=setup.answer,
            use_cpu=setup.device.type == "cpu",
            max_steps=setup.steps + 1,
            step_kl=0.005,
            save_strategy="no",
            disable_tqdm=True,
        )
        trainer = ZerothOrderRewardTrainer(setup.model, even_tokens, args, rows, tokenizer)
        train(trainer, setup.note_step)


METHODS: dict[str, Callable[[Setup], None]] = {
    "inference": inference,
    "guided": guided,
    "lora": lora,
    "zosgd": partial(probing_weights, zo.ZOSGD),
    "mezo": partial(probing_weights, MeZO),
    "reward": reward,
}


def bytes_in_use(device: torch.device) -> int:
    """Return the memory in use now, and start a new peak from there."""
    gc.collect()
    if device.type != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        return torch.accelerator.memory_allocated(device)
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * kilobytes("VmRSS")


def peak_bytes(device: torch.device) -> int:
    if device.type == "cpu":
        return 1024 * kilobytes("VmHWM")
    return torch.accelerator.max_memory_allocated(device)


def measure(args: argparse.Namespace, method: str) -> tuple[float, Costs, int]:
    """Return the first step's seconds, the later steps' mean costs, and the peak bytes."""
    setup = Setup(args)
    before = bytes_in_use(args.device)
    setup.begin_step()
    METHODS[method](setup)
    first, *later = setup.costs
    means = Costs(*map(statistics.fmean, zip(*later)))
    return first.seconds, means, peak_bytes(args.device) - before


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["guided", "lora"])
    parser.add_argument("--size", choices=SIZES, default="20M")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--dtype", choices=["float32", "bfloat16", "float16"], default="float32")
    parser.add_argument("--length", type=int, default=512, help="positions in a row")
    parser.add_argument("--answer", type=int, default=64, help="of which this many have a label")
    parser.add_argument("--steps", type=int, default=9)
    args = parser.parse_args(argv)
    if not torch.get_device_module(args.device).is_available():
        parser.error(f"torch finds no {args.device.type} device on this machine")
    print("| | First step, s | Step, ms | ÷ inference | Passes | Repeats | Own work | Memory, MB |")
    print(f"|{' --- |' * 8}")
    for method in "inference", *args.methods:
        first, (seconds, unit, passes, repeating), memory = measure(args, method)
        slowdown, repeats = seconds / unit, repeating / (passes * unit)
        own = f"{repeats:.0%} | {slowdown / passes - 1 - repeats:.0%}"
        own = own if method in ("guided", "zosgd", "mezo") else " | "
        times = f"{first:.1f} | {1e3 * seconds:.0f} | {slowdown:.2f} | {passes:.2f} | {own}"
        print(f"| {method} | {times} | {memory / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
