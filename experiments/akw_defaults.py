"""The coverage of untuned `zo.AKW` and `zo.KWNewton`, on one observation a step."""

import itertools
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_zo as zo

from .common import Array
from .regressions import MODELS, Stream


class Row(NamedTuple):
    """One set-up."""

    method: str
    model: str
    size: int


ROWS = list(map(Row._make, itertools.product(("AKW", "KWNewton"), MODELS, [5])))


def measure(row: Row, steps: int, runs: int) -> Array:
    """For each run, as `akw_tables.measure` gives, and then whether it was called lost."""
    return np.array([_replicate(row, steps, seed) for seed in range(runs)])


def _losses(stream: Stream, x: Array, y: float, thetas: torch.Tensor) -> Any:
    return stream.model.loss(thetas.numpy() @ x, y)


def _replicate(row: Row, steps: int, seed: int) -> list[float]:
    stream = Stream(row.model, row.size, 0.0, seed)
    theta = torch.zeros(row.size, dtype=torch.float64, requires_grad=True)
    opt = getattr(zo, row.method)([theta], inference="plugin", seed=seed)
    for x, y in zip(*stream.take(steps)):
        opt.step(zo.Batched(partial(_losses, stream, x, y)))
    figures = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for method in ("plugin", "random_scaling"):
            low, high = (side.numpy() for side in opt.confidence_interval(method=method))
            covered = (low < stream.truth) & (stream.truth < high)
            figures += [100 * covered.mean(), (high - low).mean() * steps**0.5]
    lost = any("not settled" in str(each.message) for each in caught)
    return [float(np.linalg.norm((low + high) / 2 - stream.truth)), *figures, lost]
