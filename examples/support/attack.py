"""The universal attack of the HARP paper's section 5.2, from the classifier's scores alone."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torch_zo as zo
from support import race
from support.digits import Digits, predict

KAPPA = 0.1
QUERIES_PER_STEP = 60
# Multiples of δ to try at the end: those below 1 if it fools every image, and else those above.
SHRINKS, STRETCHES = (0.97, 0.94), (1.01, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.35, 1.6)
# Directions for each image, which makes about 19 queries for one that is not yet fooled.
SAMPLES = {"HARP": 16, "SteinNewton": 8, "SPSA2": 4, "AKW": 16, "ZOSGD": 16, "ZOAdaMM": 16}
SECOND_ORDER = ("HARP", "SteinNewton", "SPSA2")
_MNIST_SIDE, _CURVE_POINTS = 28, 100


@dataclass
class Attack:
    """Finds one δ that minimises κ‖δ‖² + the mean of max(0, true score − best other score).

    Pixels lie in [-0.5, 0.5], and no entry of δ exceeds `limit`.
    """

    model: nn.Module
    images: Tensor
    labels: Tensor | int  # one for each image, or for all
    kappa: float = KAPPA
    limit: float = math.inf

    @staticmethod
    def apply(images: Tensor, delta: Tensor) -> Tensor:
        return (images + delta).clamp(-0.5, 0.5)

    @property
    def truths(self) -> Tensor:
        return torch.as_tensor(self.labels).expand(len(self.images))

    def penalty(self, delta: Tensor) -> Tensor:
        return self.kappa * delta.square().sum()

    def margins(self, deltas: Tensor, index: int | slice | Tensor = slice(None)) -> Tensor:
        """The attack loss of each indexed image with its δ; either side may be a single one."""
        scores = self.model(self.apply(self.images[index], deltas))
        truths = self.truths[index].expand(len(scores)).unsqueeze(1)
        others = scores.scatter(1, truths, -torch.inf).amax(1)
        return (scores.gather(1, truths)[:, 0] - others).clamp(min=0)

    def objective(self, delta: Tensor) -> Tensor:
        return self.penalty(delta) + self.margins(delta).mean()

    def fooled(self, delta: Tensor) -> int:
        return int((predict(self.model, self.apply(self.images, delta)) != self.truths).sum())

    def stretched(self, delta: Tensor) -> Tensor:
        """The multiple that fools most images, and then is lowest; one query an image for each."""

        def ranked(factor: float) -> tuple[tuple[int, float], Tensor]:
            multiple = (factor * delta).clamp(-self.limit, self.limit)
            margins = self.margins(multiple)
            objective = float(self.penalty(multiple) + margins.mean())
            return (int(margins.count_nonzero()), objective), multiple

        first = ranked(1.0)
        others = map(ranked, STRETCHES if first[0][0] else SHRINKS)
        return min([first, *others], key=lambda each: each[0])[1]


class Outcome(NamedTuple):
    delta: Tensor
    queries: int
    curve: list[tuple[int, float]]  # (queries, objective), measured outside the budget


class _BudgetSpent(Exception):
    pass


def correctly_classified(model: nn.Module, test: Digits, digit: int) -> Tensor:
    """The held-out images of this digit that the model gets right."""
    images = test.images[test.labels == digit]
    return images[predict(model, images) == digit]


def aids(attack: Attack, name: str, options: dict[str, Any]) -> dict[str, Any]:
    """What the attacker knows for free, as keywords of that optimizer."""
    known = {"penalty": attack.penalty, "floor": 0.0, "samples": SAMPLES[name]}
    if attack.limit < math.inf:
        known["bounds"] = -attack.limit, attack.limit
    if name not in SECOND_ORDER:
        known["difference"] = "forward"
    if name not in SECOND_ORDER or (name == "HARP" and "hessian" not in options):
        side = math.prod(attack.images.shape[-2:]) ** 0.5
        known["directions"] = zo.directions.Blurred(0.8 * (side / _MNIST_SIDE) ** 0.5)
    return known


class _Oracle:
    """Answers queries while the budget lasts, and notes the objective on the way."""

    def __init__(self, attack: Attack, budget: int, reserve: int, bar: tqdm) -> None:
        self.attack, self.limit, self.bar = attack, budget - reserve, bar
        self.queries, self.gap = 0, budget / _CURVE_POINTS
        self.curve = [(0, float(attack.objective(torch.zeros(()))))]

    def closure(self, index: int) -> zo.Batched:
        def losses(deltas: Tensor) -> Tensor:
            if self.queries + len(deltas) > self.limit:
                raise _BudgetSpent  # The optimizer drops a step that fails.
            self.queries += len(deltas)
            return self.attack.margins(deltas, index)

        return zo.Batched(losses)

    def advance(self, start: race.Start, until: float) -> None:
        """Pass over the images until so many queries, or all, are spent."""
        with suppress(_BudgetSpent):
            while self.queries < until:
                start.go_round(len(self.attack.images), self.closure)
                self.bar.update(self.queries - self.bar.n)
                if self.queries >= self.curve[-1][0] + self.gap:
                    self.curve.append((self.queries, float(self.attack.objective(start.delta))))
                    self.bar.set_postfix(objective=f"{self.curve[-1][1]:.3f}", refresh=False)


def _start(attack: Attack, name: str, seed: int, options: dict[str, Any]) -> race.Start:
    delta = torch.zeros(attack.images.shape[1:], requires_grad=True)
    opt = getattr(zo, name)([delta], seed=seed, **{**aids(attack, name, options), **options})
    return race.Start(delta, opt, torch.Generator().manual_seed(seed))


@torch.no_grad()
def run(
    attack: Attack, name: str, steps: int, seed: int, starts: int | None = None, **options: Any
) -> Outcome:
    """Spend 60 queries for each of `steps`, on the winner of a race between `starts`.

    At the optimum several images sit right on the decision boundary, so noise leaves some of
    them unfooled. The last queries of the budget therefore choose how far to stretch δ.
    """
    count, budget = len(attack.images), steps * QUERIES_PER_STEP
    reserve = (1 + len(STRETCHES)) * count
    reserve *= budget >= 4 * reserve
    starts = starts or race.entrants(budget, count, attack.images[0].numel())
    with tqdm(total=budget, desc=name, unit="query", leave=False) as bar:
        oracle, rivals = _Oracle(attack, budget, reserve, bar), []
        for own_seed, end in race.heats(budget, starts, seed):
            rivals.append(_start(attack, name, own_seed, options))
            oracle.advance(rivals[-1], end)
        winner = min(rivals, key=race.Start.recent_loss)
        oracle.advance(winner, math.inf)
    found = attack.stretched(winner.delta) if reserve else winner.delta.clone()
    queries = oracle.queries + reserve
    return Outcome(found, queries, [*oracle.curve, (queries, float(attack.objective(found)))])
