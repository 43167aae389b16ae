"""Spends a budget of queries on a `Problem`: a race, one long run, and a search along δ."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..ambient import start_method_kept
from ..core.probing.closures import Batched
from ..directions import Blurred
from ..optimizers.akw import AKW
from ..optimizers.harp import HARP
from ..optimizers.spsa2 import SPSA2
from ..optimizers.stein_newton import SteinNewton
from ..optimizers.zoadamm import ZOAdaMM
from ..optimizers.zosgd import ZOSGD
from . import race
from .problem import Problem

# Each class, with the number of directions that makes about 19 queries for an unfooled image.
OPTIMIZERS: dict[str, tuple[Any, int]] = {
    "HARP": (HARP, 16),
    "SteinNewton": (SteinNewton, 8),
    "SPSA2": (SPSA2, 4),
    "AKW": (AKW, 16),
    "ZOSGD": (ZOSGD, 16),
    "ZOAdaMM": (ZOAdaMM, 16),
}
SECOND_ORDER = ("HARP", "SteinNewton", "SPSA2")
# The paper counts its budget in steps of this many queries.
QUERIES_PER_STEP = 60
# Multiples of δ to try at the end: those below 1 if it fools every image, and else those above.
_SHRINKS, _STRETCHES = (0.97, 0.94), (1.01, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.35, 1.6)
# The blur on MNIST, in pixels. It grows with the square root of an image's side.
_MNIST_BLUR, _MNIST_SIDE = 0.8, 28


class Outcome(NamedTuple):
    """What a run found."""

    delta: Tensor
    queries: int  # the queries made, with all that were set aside for rescaling δ
    history: list[tuple[int, float]]  # queries, and the mean objective, after each pass


@torch.no_grad()
def run(
    problem: Problem,
    name: str,
    budget: int,
    seed: int,
    starts: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Outcome:
    """Attack with the optimizer of this name, which also gets `options`.

    At the optimum several images sit right on the decision boundary, so noise leaves some of them
    unfooled. The last queries therefore rescale δ, unless that takes over a quarter of the budget.
    """
    count = len(problem.images)
    reserve = (1 + len(_STRETCHES)) * count
    reserve *= budget >= 4 * reserve
    starts = starts or race.entrants(budget, count, problem.images[0].numel())
    hidden: dict[str, Any] = {} if progress else {"disable": True}  # Else TQDM_DISABLE decides.
    with start_method_kept():
        bar = tqdm(total=budget, desc=name, unit="query", leave=False, **hidden)
    with bar:
        oracle, rivals = _Oracle(problem, budget - reserve, bar), []
        for own_seed, end in race.heats(budget, starts, seed):
            rivals.append(_start(problem, name, own_seed, options))
            oracle.advance(rivals[-1], end)
        winner = min(rivals, key=race.Start.recent_loss)
        oracle.advance(winner, math.inf)
    found = best_multiple(problem, winner.delta) if reserve else winner.delta.clone()
    return Outcome(found, oracle.queries + reserve, oracle.history)


def best_multiple(problem: Problem, delta: Tensor) -> Tensor:
    """Return the multiple of δ that fools most images, and among those has the lowest objective."""

    def ranked(factor: float) -> tuple[tuple[int, float], Tensor]:
        multiple = (factor * delta).clamp(-problem.linf, problem.linf)
        losses = problem.losses(multiple)
        objective = float(problem.penalty(multiple) + losses.mean())
        return (int(losses.count_nonzero()), objective), multiple

    first = ranked(1.0)
    others = map(ranked, _STRETCHES if first[0][0] else _SHRINKS)
    return min([first, *others], key=lambda each: each[0])[1]


class _BudgetSpent(Exception):
    pass


class _Oracle:
    """Answers queries while the budget lasts, and keeps the history."""

    def __init__(self, problem: Problem, budget: int, bar: Any) -> None:
        self.problem, self.budget, self.bar = problem, budget, bar
        self.queries = 0
        self.history: list[tuple[int, float]] = []

    def closure(self, index: int) -> Batched:
        def losses(deltas: Tensor) -> Tensor:
            if self.queries + len(deltas) > self.budget:
                raise _BudgetSpent  # The optimizer drops a step that fails.
            self.queries += len(deltas)
            return self.problem.losses(deltas, index)

        return Batched(losses)

    def advance(self, start: race.Start, until: float) -> None:
        """Pass over the images until `until` queries have been made, or the budget is spent."""
        with suppress(_BudgetSpent):
            while self.queries < until:
                start.go_round(len(self.problem.images), self.closure)
                self.history.append((self.queries, start.losses[-1]))
                self.bar.set_postfix(objective=f"{start.losses[-1]:.3f}", refresh=False)
                self.bar.update(self.queries - self.bar.n)


def _start(problem: Problem, name: str, seed: int, options: dict[str, Any]) -> race.Start:
    images, (method, samples) = problem.images, OPTIMIZERS[name]
    delta = torch.zeros(images.shape[1:], device=images.device, requires_grad=True)
    keywords = {"samples": samples, **_prior_knowledge(problem, name, options), **options}
    opt = method([delta], seed=seed, **keywords)
    return race.Start(delta, opt, torch.Generator().manual_seed(seed))


def _prior_knowledge(problem: Problem, name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return what the attacker knows without a query, as keywords of that optimizer."""
    known: dict[str, Any] = {"penalty": problem.penalty, "floor": 0.0}
    if problem.linf < math.inf:
        known["bounds"] = -problem.linf, problem.linf
    if name not in SECOND_ORDER:
        known["difference"] = "forward"
    if name not in SECOND_ORDER or (name == "HARP" and "hessian" not in options):
        side = math.prod(problem.images.shape[-2:]) ** 0.5
        known["directions"] = Blurred(_MNIST_BLUR * (side / _MNIST_SIDE) ** 0.5)
    return known
