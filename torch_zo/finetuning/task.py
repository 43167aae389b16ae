"""What training needs of a model and its loss."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from torch import Tensor, nn

from .examples import Examples

# Entries of a saved config: the columns that the model was tuned to read and to write, and whether
# the first holds instructions.
INPUT_COLUMN, OUTPUT_COLUMN = "torch_zo_input_column", "torch_zo_output_column"
INSTRUCTIONS = "torch_zo_instructions"


class Scores(NamedTuple):
    """How a model does on some examples."""

    loss: float  # the mean over all labels or tokens
    right: list[bool]  # for each example, whether the likeliest label or whole answer is its own
    predictions: list[str] | None = None  # a classifier's label for each


class Task(Protocol):
    """A model and its loss, as training needs them. `model` is what an optimizer tunes."""

    model: nn.Module
    classifies: bool  # True if each example's answer is a label
    fingerprint: str  # a fingerprint of the weights and the tokenizer as they were loaded

    def begin(self, examples: Examples) -> None:
        """Called before a run, and again before its checkpoint is loaded. It draws nothing."""

    def closure(self, examples: Examples, reduction: str) -> Callable[[], Tensor]:
        """Return a closure for these examples: their "mean" loss, or "none" for each one's."""

    def evaluate(self, examples: Examples) -> Scores:
        """Score the examples. This changes nothing, and draws no random numbers."""

    def judge(self, examples: Examples) -> float:
        """Return the loss that `evaluate` would give after `calibrate`. It changes nothing."""

    def calibrate(self, examples: Examples) -> None:
        """Make the model as sure of its answers as these examples bear out, if the task can."""

    def save(self, folder: Path, adapter: Path | None = None) -> None:
        """Save the model and its tokenizer, and any adapters alone.

        Training cannot go on afterwards.
        """
