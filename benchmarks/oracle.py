"""Counts queries outside the optimizer, adds the noise, and records progress."""

import math
import time

import numpy as np

from .problems import Array, Problem


class Finished(Exception):
    """The budget is spent, the target is reached, or the time is up."""


class Oracle:
    """Without noise, progress is the best point queried. With it, the point last reported."""

    def __init__(
        self, problem: Problem, seed: int, target: float = 0.0, seconds: float = math.inf
    ) -> None:
        self.problem, self.target, self.deadline = problem, target, time.process_time() + seconds
        self.rng = np.random.default_rng([seed, 1])
        self.exact = not (problem.noise or problem.batch)
        self.queries, self.timed_out, self.curve = 0, False, [(0, 1.0)]
        self.point = problem.start
        self.rows: Array = None
        self._gap = problem.loss(problem.start, None) - problem.least
        self.iterate(problem.start)

    def __call__(self, x: Array) -> float:
        self.timed_out = self.queries % 16 == 0 and time.process_time() > self.deadline
        if self.queries >= self.problem.budget or self.timed_out:
            raise Finished
        self.queries += 1
        with np.errstate(all="ignore"):
            loss = self.problem.loss(np.asarray(x), self.rows)
        relative = (loss - self.problem.least) / self._gap
        if self.exact and relative < self.curve[-1][1]:
            self.curve.append((self.queries, relative))
            if relative <= self.target:
                raise Finished
        return loss + self.problem.noise * self.rng.normal() if self.problem.noise else loss

    def iterate(self, x: Array) -> None:
        """Report the optimizer's current answer. The next iteration gets a new minibatch."""
        self.point = np.array(x)
        if self.problem.batch:
            self.rows = self.rng.choice(self.problem.rows, self.problem.batch, replace=False)
        if not self.exact and self.queries > 1.05 * self.curve[-1][0]:
            self.record()

    def record(self) -> None:
        """Add the reported point to the curve."""
        with np.errstate(all="ignore"):
            relative = self.problem.relative(self.point)
        self.curve.append((self.queries, relative if math.isfinite(relative) else math.inf))
