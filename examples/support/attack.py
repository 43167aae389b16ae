"""The universal attack of the HARP paper's section 5.2, from the classifier's scores alone."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torch_zo as zo
from support.digits import Digits, predict

KAPPA = 0.1
QUERIES_PER_STEP = 60
STRETCHES = (0.94, 0.97, 1.0, 1.01, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2)
# Directions that make about 60 queries a step; a run stops at the budget whatever they cost.
SAMPLES = {"HARP": 28, "SteinNewton": 28, "SPSA2": 14, "AKW": 59, "ZOSGD": 30, "ZOAdaMM": 30}


@dataclass
class Attack:
    """Finds one δ that minimises κ‖δ‖² + the mean of max(0, true score − best other score)."""

    model: nn.Module
    images: Tensor
    digit: int

    @staticmethod
    def apply(images: Tensor, delta: Tensor) -> Tensor:
        return (images + delta).clamp(-0.5, 0.5)

    def margins(self, images: Tensor, deltas: Tensor) -> Tensor:
        """The attack loss of each image with its δ; either side may be a single one."""
        scores = self.model(self.apply(images, deltas))
        others = scores.index_fill(1, torch.tensor(self.digit), -torch.inf).amax(1)
        return (scores[:, self.digit] - others).clamp(min=0)

    def objective(self, delta: Tensor) -> Tensor:
        return KAPPA * delta.square().sum() + self.margins(self.images, delta).mean()

    def rank(self, delta: Tensor) -> tuple[int, float]:
        """Fewer unfooled images first, then the lower objective; one query an image."""
        margins = self.margins(self.images, delta)
        return int(margins.count_nonzero()), float(KAPPA * delta.square().sum() + margins.mean())

    def fooled(self, images: Tensor, delta: Tensor) -> int:
        return int((predict(self.model, self.apply(images, delta)) != self.digit).sum())


class Outcome(NamedTuple):
    delta: Tensor
    queries: int
    curve: list[tuple[int, float]]  # (queries, objective), measured outside the budget


def correctly_classified(model: nn.Module, test: Digits, digit: int) -> Tensor:
    """The held-out images of this digit that the model gets right."""
    images = test.images[test.labels == digit]
    return images[predict(model, images) == digit]


def run(attack: Attack, name: str, steps: int, seed: int, **options: Any) -> Outcome:
    """Each step queries one image; the images take turns in a shuffled order.

    At the optimum several images sit right on the decision boundary, so noise leaves some of
    them unfooled. The last queries of the budget therefore choose how far to stretch δ.
    """
    delta = torch.zeros(1, 28, 28, requires_grad=True)
    opt = getattr(zo, name)([delta], seed=seed, **{"samples": SAMPLES[name], **options})
    generator, count = torch.Generator().manual_seed(seed), len(attack.images)
    rounds = [torch.randperm(count, generator=generator) for _ in range(steps // count + 1)]
    queries, budget = 0, steps * QUERIES_PER_STEP
    reserve = len(STRETCHES) * count if budget >= 4 * len(STRETCHES) * count else 0
    kept = delta.detach().clone()
    curve = [(0, float(attack.objective(kept)))]
    with tqdm(torch.cat(rounds)[:steps], desc=name, unit="step", leave=False) as bar:
        for step, index in enumerate(bar, 1):

            def losses(deltas: Tensor, image: Tensor = attack.images[index]) -> Tensor:
                nonlocal queries
                queries += len(deltas)
                return KAPPA * deltas.square().sum((1, 2, 3)) + attack.margins(image, deltas)

            spent = queries
            opt.step(zo.Batched(losses))
            if queries > budget - reserve:  # The step that overran is thrown away.
                queries = spent
                break
            kept = delta.detach().clone()
            if step % 10 == 0:
                curve.append((queries, float(attack.objective(kept))))
                bar.set_postfix(objective=f"{curve[-1][1]:.3f}", refresh=False)
    if reserve:
        kept = min((stretch * kept for stretch in STRETCHES), key=attack.rank)
    queries += reserve
    return Outcome(kept, queries, [*curve, (queries, float(attack.objective(kept)))])
