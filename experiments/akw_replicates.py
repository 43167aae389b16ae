"""Many runs of `zo.AKW` with given gains, advanced together.

Replicate r has the directions of `zo.AKW(seed=r)`, and so its iterates. Its Hessian is that of
`hessian_block=d` in the limit of short probes, which one matrix product gives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_zo.directions import Directions, noise
from torch_zo.papers.kiefer_wolfowitz import plugin, random_scaling
from torch_zo.papers.kiefer_wolfowitz.optimizer import PAPER_DECAY

from .common import Array
from .regressions import Stream

# Entries of directions that one replicate draws at a time, and the most steps that they span.
_ENTRIES, _LONGEST_BLOCK = 1 << 17, 500


class Settings(NamedTuple):
    """Keywords of `zo.AKW`."""

    lr: float
    lr_offset: float
    eps: float
    burn_in: int
    samples: int
    directions: Directions
    eigenvalue_floor: float


class Replicates:
    """The iterates, and the sums behind both kinds of interval. The first axis is the replicate."""

    def __init__(self, streams: Sequence[Stream], settings: Settings) -> None:
        self.streams, self.settings, self.model = streams, settings, streams[0].model
        self.truth = np.stack([stream.truth for stream in streams])
        self.theta, self.steps, self.count = np.zeros_like(self.truth), 0, 0
        # Of the errors θᵢ − θ*, and of i²·(θ̄ᵢ − θ*) and i²·(θ̄ᵢ − θ*)².
        self.errors, self.first, self.second = np.zeros((3, *self.truth.shape))
        self.hessians, self.gram = np.zeros((2, *self.truth.shape, self.truth.shape[1]))

    def run(self, observations: int) -> None:
        """Take the burn-in, and then this many steps."""
        burn_in, width = self.settings.burn_in, self.settings.samples * self.truth.shape[1]
        block = max(1, min(_ENTRIES // width, _LONGEST_BLOCK))
        for end in (burn_in, burn_in + observations):
            while self.steps < end:
                self._advance(range(self.steps, min(self.steps + block, end)))

    @property
    def average(self) -> Array:
        return self.truth + self.errors / self.count

    def half_lengths(self, level: float = 0.95) -> tuple[Array, Array]:
        """Of each coordinate's plug-in and random-scaling interval."""
        count, error, floor = self.count, self.errors / self.count, self.settings.eigenvalue_floor
        seen = torch.full(self.gram.shape[1:], float(count), dtype=torch.float64)
        sums = zip(torch.from_numpy(self.hessians), torch.from_numpy(self.gram))
        plugged = [plugin.covariance(plugin.Sums(h, seen, q), count, floor) for h, q in sums]
        variance = torch.stack(plugged).diagonal(dim1=1, dim2=2).numpy()
        weight = count * (count + 1) * (2 * count + 1) / 6
        scaling = (self.second - 2 * error * self.first + weight * error**2) / count**2
        return (
            plugin.critical_value(level) * np.sqrt(variance / count),
            random_scaling.critical_value(level) * np.sqrt(scaling.clip(min=0) / count),
        )

    def _advance(self, steps: range) -> None:
        given, loss, theta = self.settings, self.model.loss, self.theta
        inputs, targets = map(np.stack, zip(*(each.take(len(steps)) for each in self.streams)))
        directions = np.stack([self._draw(seed, steps) for seed in range(len(theta))])
        along = (directions @ inputs[..., None])[..., 0]
        scores, (gradients, iterates) = np.empty(targets.shape), np.empty((2, *inputs.shape))
        for at, k in enumerate(steps):
            size, y = given.eps / (k + 1) ** PAPER_DECAY, targets[:, at, None]
            scores[:, at] = np.einsum("rd,rd->r", theta, inputs[:, at])
            score = scores[:, at, None]
            slopes = (loss(score + size * along[:, at], y) - loss(score, y)) / size
            gradients[:, at] = (slopes[:, None] @ directions[:, at])[:, 0] / given.samples
            theta -= given.lr / (k + 1 + given.lr_offset) ** PAPER_DECAY * gradients[:, at]
            iterates[:, at] = theta
        self.steps = steps.stop
        if steps.start >= given.burn_in:
            self._observe(inputs, scores, gradients, iterates)

    def _draw(self, seed: int, steps: range) -> Array:
        like = torch.from_numpy(self.truth[0])
        source = noise.Source(seed, steps, range(self.settings.samples), [len(like)], like)
        return self.settings.directions.draw(source).numpy()

    def _observe(self, inputs: Array, scores: Array, gradients: Array, iterates: Array) -> None:
        assert self.model.curvature is not None
        self.hessians += inputs.swapaxes(1, 2) @ (inputs * self.model.curvature(scores)[..., None])
        self.gram += gradients.swapaxes(1, 2) @ gradients
        totals = self.errors[:, None] + (iterates - self.truth[:, None]).cumsum(1)
        counts = self.count + 1.0 + np.arange(totals.shape[1])
        self.first += counts @ totals
        self.second += np.square(totals).sum(1)
        self.errors, self.count = totals[:, -1], self.count + len(counts)
