"""The universal attack's objective (Zhu, "Hessian-Aided Random Perturbation", section 5.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

# Maps images in [-0.5, 0.5] to a row of logits each.
Model = Callable[[Tensor], Tensor]

# The most images to score in one call.
LARGEST_BATCH = 250
_PAPERS_KAPPA = 0.1
# On MNIST with the paper's κ, a δ with this mean square costs as much as the starting attack loss.
_BREAK_EVEN = 0.15


@dataclass(frozen=True)
class Problem:
    """Find one δ that minimises κ‖δ‖² + the mean of max(0, true score − best other score).

    Pixels lie in [-0.5, 0.5], as in the paper, and no entry of δ exceeds `linf`.
    """

    model: Model
    images: Tensor
    labels: Tensor
    kappa: float = _PAPERS_KAPPA
    linf: float = math.inf

    def part(self, rows: slice) -> "Problem":
        """Return the same problem on some of the images."""
        return replace(self, images=self.images[rows], labels=self.labels[rows])

    def perturbed(self, deltas: Tensor, index: int | slice | Tensor = slice(None)) -> Tensor:
        """Return each indexed image with its δ; either side may be a single one."""
        return (self.images[index] + deltas).clamp(-0.5, 0.5)

    def penalty(self, delta: Tensor) -> Tensor:
        """κ‖δ‖², which costs no query."""
        return self.kappa * delta.square().sum()

    def losses(self, deltas: Tensor, index: int | slice | Tensor = slice(None)) -> Tensor:
        """Return the attack loss of each perturbed image."""
        return attack_losses(self.model(self.perturbed(deltas, index)), self.labels[index])

    def objective(self, delta: Tensor) -> Tensor:
        """Return the penalty plus the mean attack loss."""
        return self.penalty(delta) + self.losses(delta).mean()

    def fooled(self, delta: Tensor) -> int:
        """Count the perturbed images that the model misreads."""
        return int((predict(self.model, self.perturbed(delta)) != self.labels).sum())


def attack_losses(scores: Tensor, labels: Tensor) -> Tensor:
    """Return, for each row, how far its label's score lies above all others, or else 0."""
    labels = labels.expand(len(scores)).unsqueeze(1)
    others = scores.scatter(1, labels, -torch.inf).amax(1)
    return (scores.gather(1, labels)[:, 0] - others).clamp(min=0)


def scaled_kappa(losses: Tensor, images: Tensor) -> float:
    """Return the κ that weighs distortion against these losses as the paper's does on MNIST."""
    if not losses.any():
        raise ValueError(
            "The classifier's top scores tie on every image that it reads correctly, so they show "
            "no way to go. Check that they depend on the images, and are not rounded coarsely."
        )
    return float(losses.mean()) / (_BREAK_EVEN * images[0].numel())


@torch.no_grad()
def predict(model: Model, images: Tensor) -> Tensor:
    """Return the class with the highest score, for each image."""
    return torch.cat([model(batch).argmax(1) for batch in images.split(LARGEST_BATCH)])
