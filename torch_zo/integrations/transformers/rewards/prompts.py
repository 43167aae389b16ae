"""The rows of a data set of prompts: their form, and their order."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import IterableDataset

from ....directions import noise
from .config import RewardConfig

Row = Mapping[str, Any]


def check_dataset(name: str, dataset: Any) -> None:
    """Raise unless the data set can be indexed, and has rows."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__") or not len(dataset):
        raise ValueError(f"{name} must be a list or a Dataset of one or more rows, not a stream.")


class Groups:
    """A sampler that repeats each row once for each completion, and gives this rank its share.

    A step's completions, joined in the order of the ranks, are whole groups. An epoch starts over
    to fill its last step.
    """

    def __init__(self, rows: int, args: RewardConfig, epoch: Callable[[], int]) -> None:
        self._rows, self._args, self._epoch = rows, args, epoch
        self._steps = -(-rows * args.num_generations // args.completions_of_a_step)

    def __len__(self) -> int:
        return self._steps * self._args.completions_of_a_step // self._args.world_size

    def __iter__(self) -> Iterator[int]:
        args = self._args
        seed = args.seed if args.data_seed is None else args.data_seed
        generator = torch.Generator().manual_seed(noise.fold(seed, self._epoch()))
        order = torch.randperm(self._rows, generator=generator)
        places = torch.arange(len(self) * args.world_size) // args.num_generations
        by_rank = order[places % self._rows].view(self._steps, args.world_size, -1)
        return iter(by_rank[:, args.process_index].flatten().tolist())
