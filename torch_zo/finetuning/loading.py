"""Pretrained models: loading them, giving them adapters, and saving them for plain transformers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import AutoConfig, AutoTokenizer

from .. import checks
from ..measure.cross_entropy import IGNORED, cross_entropy
from .task import Examples

# The entry of a saved config that names the column which the model was tuned to read.
INPUT_COLUMN = "torch_zo_input_column"
# Outside training, a pass takes about this many tokens.
_TOKENS_OF_A_PASS = 1024
# A tokenizer with no limit states a huge one.
_NO_LIMIT = 1 << 30
# A function that gives logits, and their labels.
Encoded = tuple[Callable[[], Tensor], Tensor]


def config_of(name: str) -> Any:
    """That of a hub id or a folder."""
    try:
        return AutoConfig.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot load {name!r}. Name a model on the Hugging Face hub, or a folder with a "
            f"config.json. transformers says: {str(error).splitlines()[0]}"
        ) from error


class PretrainedTask(ABC):
    """A `Task`. `network` is the transformers model, and `model` is that or peft's wrapper."""

    peft_task: str
    stratified = False

    def __init__(self, name: str, kind: Any, config: Any, device: torch.device | None) -> None:
        self.device = device or torch.device("cuda" if torch.cuda.is_available() else "cpu")
        dtype = torch.float32 if self.device.type == "cpu" else "auto"  # 16 bits are slow there.
        network = kind.from_pretrained(
            name, config=config, dtype=dtype, ignore_mismatched_sizes=True
        )
        self.model = self.network = network.to(self.device).eval()
        self.tokenizer: Any = AutoTokenizer.from_pretrained(name)
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        if self.tokenizer.pad_token is None:
            raise ValueError(f"The tokenizer of {name!r} has no token to pad with. Give it one.")
        positions = getattr(config.get_text_config(), "max_position_embeddings", None)
        # The most tokens that the model can read, and the most to train on.
        self.limit = self.max_length = min(self.tokenizer.model_max_length, positions or _NO_LIMIT)
        self._warned = False

    def prepare(self, lora: bool, max_length: int, column: str) -> None:
        """For training."""
        self.max_length = min(max_length, self.limit)
        setattr(self.network.config, INPUT_COLUMN, column)
        if lora:
            from peft import LoraConfig, get_peft_model

            # Guided steps reach the layers that write to the stream, which peft's default skips.
            config = LoraConfig(self.peft_task, r=8, lora_alpha=16, target_modules="all-linear")
            self.model = get_peft_model(self.network, config).eval()

    @abstractmethod
    def encode(self, examples: Examples, length: int) -> Encoded:
        """Cut to this many tokens. Tokenizing happens here, and not in every probe."""

    def begin(self, examples: Examples) -> None:
        return

    def closure(self, examples: Examples, reduction: str) -> Callable[[], Tensor]:
        logits, labels = self.encode(examples, self.max_length)
        if reduction == "none":
            return lambda: cross_entropy(logits(), labels)
        return lambda: cross_entropy(logits(), labels).sum() / (labels != IGNORED).sum()

    @torch.no_grad()
    def evaluate(self, examples: Examples) -> tuple[float, float]:
        loss = right = count = 0.0
        for some in self.in_passes([f"{given}{wanted}" for given, wanted in examples]):
            compute, labels = self.encode([examples[at] for at in some], self.limit)
            logits = compute()
            loss += float(cross_entropy(logits, labels).sum())
            right += int((logits.argmax(-1) == labels).sum())
            count += int((labels != IGNORED).sum())
        return loss / count, right / count

    def save(self, folder: Path) -> None:
        if self.model is not self.network:
            self.model.save_pretrained(folder.with_name("adapter"))
            self.model = self.network = self.model.merge_and_unload()
        self.tokenizer.model_max_length = self.limit
        self.network.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)
        # One that an earlier run left would make from_pretrained load that run's adapters.
        (folder / "adapter_config.json").unlink(missing_ok=True)

    def in_passes(self, texts: Sequence[str]) -> Iterator[list[int]]:
        """Their numbers, in batches of similar length."""
        lengths = [min(len(self.tokens(text)), self.limit) for text in texts]
        batch: list[int] = []
        for at in tqdm(sorted(range(len(texts)), key=lengths.__getitem__), unit="row", leave=False):
            if batch and lengths[at] * (len(batch) + 1) > _TOKENS_OF_A_PASS:
                yield batch
                batch = []
            batch.append(at)
        if batch:
            yield batch

    def tokens(self, text: str, special: bool = False) -> list[int]:
        """All of them, however many."""
        return self.tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"]

    def note_cut(self, length: int) -> None:
        """A row had more tokens than this. The first time, warn."""
        if not self._warned:
            cause = "the model's limit" if length == self.limit else "--max-length"
            checks.warn(f"Some rows are longer than {cause}, and are cut to {length} tokens.")
        self._warned = True
