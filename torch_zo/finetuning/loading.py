"""Pretrained models: loading them, giving them adapters, and running them in passes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import AutoConfig, AutoTokenizer

from .. import checks, fingerprints
from ..core.probing.closures import join_rows
from ..networks.cross_entropy import IGNORED, cross_entropy
from . import exporting
from .examples import Example, Examples
from .task import INPUT_COLUMN, INSTRUCTIONS, OUTPUT_COLUMN, Scores

# Outside training, a pass takes about this many tokens. In training, a batch with more than the
# second number is run in several passes.
_TOKENS_OF_A_PASS, _TOKENS_OF_A_BATCH = 1024, 8192
# A tokenizer with no limit states a huge one.
_NO_LIMIT = 1 << 30
# A function that gives logits, and their labels.
Encoded = tuple[Callable[[], Tensor], Tensor]


def config_of(name: str) -> Any:
    """Load the config of a hub id or a folder."""
    try:
        return AutoConfig.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot load {name!r}. Name a model on the Hugging Face hub, or a folder with a "
            f"config.json. transformers says: {str(error).splitlines()[0]}"
        ) from error


def is_quantized(name: str) -> bool:
    """True if its weights were saved so."""
    return bool(getattr(config_of(name), "quantization_config", None))


def tokenizer_of(name: str, **options: bool) -> Any:
    """Load the tokenizer, and make sure that it has a token to pad with."""
    tokenizer = AutoTokenizer.from_pretrained(name, **options)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    if tokenizer.pad_token is None:
        raise ValueError(f"The tokenizer of {name!r} has no token to pad with. Give it one.")
    return tokenizer


class PretrainedTask(ABC):
    """A `Task`. `network` is the transformers model, and `model` is that or peft's wrapper."""

    peft_task: str
    classifies = False
    fingerprint: str

    def __init__(self, name: str, kind: Any, config: Any, device: torch.device | None) -> None:
        self.device = device or torch.device("cuda" if torch.cuda.is_available() else "cpu")
        dtype = torch.float32 if self.device.type == "cpu" else "auto"  # 16 bits are slow there.
        self._source = exporting.Source(name, kind)
        network, self._drawn = self._source.load(config, dtype, self.device)
        self.model = self.network = network
        self.tokenizer = tokenizer_of(name)
        positions = getattr(config.get_text_config(), "max_position_embeddings", None)
        # The most tokens that the model can read, and the most to train on.
        self.limit = self.max_length = min(self.tokenizer.model_max_length, positions or _NO_LIMIT)
        self._warned = False

    def prepare(
        self, lora: bool, max_length: int | None, columns: tuple[str, ...], instructions: bool
    ) -> None:
        """Get the model ready to train on these columns of a file."""
        exporting.check_can_be_saved(self._source.name, self.network)
        loaded = (p for p in self.network.parameters() if p not in self._drawn)
        words = [self.tokenizer.get_vocab(), self.tokenizer.chat_template]
        self.fingerprint = fingerprints.of_values([fingerprints.of_weights(loaded), *words])
        self.max_length = min(max_length or self.limit, self.limit)
        notes = dict(zip((INPUT_COLUMN, OUTPUT_COLUMN), (*columns, None)))
        self.network.config.update(notes | {INSTRUCTIONS: instructions})
        if lora:
            self.model = exporting.with_adapters(self.network, self.peft_task)

    @abstractmethod
    def encode(self, examples: Examples, length: int) -> Encoded:
        """Tokenize the examples, cut to `length` tokens.

        That happens here, and not in every probe.
        """

    @abstractmethod
    def evaluate(self, examples: Examples) -> Scores:
        """Score the examples. They are cut only at the model's limit."""

    def begin(self, examples: Examples) -> None:
        return

    def closure(self, examples: Examples, reduction: str) -> Callable[[], Tensor]:
        longest = min(max(map(self.length_of, examples)), self.max_length)
        size = max(_TOKENS_OF_A_BATCH // max(longest, 1), 1)
        chunks = (examples[at : at + size] for at in range(0, len(examples), size))
        passes = [self.encode(chunk, self.max_length) for chunk in chunks]
        count = sum(int((labels != IGNORED).sum()) for _, labels in passes)

        def losses() -> Tensor:
            return join_rows([cross_entropy(logits(), labels) for logits, labels in passes])

        return losses if reduction == "none" else lambda: losses().sum() / count

    def judge(self, examples: Examples) -> float:
        return self.evaluate(examples).loss

    def calibrate(self, examples: Examples) -> None:
        return

    @torch.no_grad()
    def scored(self, examples: Examples) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Run the model on the examples. Yields each pass's indices, logits and labels."""
        for some in self.in_passes(map(self.length_of, examples)):
            compute, labels = self.encode([examples[at] for at in some], self.limit)
            yield some, compute(), labels

    def save(self, folder: Path, adapter: Path | None = None) -> None:
        self.tokenizer.model_max_length = self.limit
        if adapter is not None:
            exporting.save_adapters(self.model, self._drawn, adapter)
            self.tokenizer.save_pretrained(adapter)
        exporting.merged(self.model, self.network, self._source).save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    @abstractmethod
    def length_of(self, example: Example) -> int:
        """Return about how many tokens the example has."""

    def in_passes(self, lengths: Iterable[int]) -> Iterator[list[int]]:
        """Return the numbers of rows that have these lengths, in batches of similar length."""
        sizes, batch = [min(length, self.limit) for length in lengths], list[int]()
        order = sorted(range(len(sizes)), key=sizes.__getitem__)
        for at in tqdm(order, unit="row", leave=False, delay=2):
            if batch and sizes[at] * (len(batch) + 1) > _TOKENS_OF_A_PASS:
                yield batch
                batch = []
            batch.append(at)
        if batch:
            yield batch

    def tokens(self, text: str, special: bool = False) -> list[int]:
        """Return all the tokens of a text, however many there are."""
        return self.tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"]

    def note_cut(self, length: int) -> None:
        """Warn, the first time, that a row had more than `length` tokens."""
        if not self._warned:
            cause = "the model's limit" if length == self.limit else "--max-length"
            checks.warn(f"Some rows are longer than {cause}, and are cut to {length} tokens.")
        self._warned = True
