"""Untuned `ZOSGD` and signed SPSA attack one digit at a time, within an L∞ bound.

    python -m benchmarks.tight_box [--linf 0.25] [--images 30]

The classifier is a small perceptron, and the loss its margin. An attack succeeds once an iterate's
margin is negative. Signed SPSA (Uesato et al., "Adversarial risk and the dangers of evaluating
against weak attacks") runs with several counts of directions, and steps as shares of the bound.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

import torch_zo as zo
from torch_zo.attacks import mnist

from .runs import print_row

Margin = Callable[[Tensor], Tensor]
# Yields the queries so far, and the iterate.
Attack = Iterator[tuple[int, Tensor]]
_BUDGETS = 500, 2000


def zosgd(margin: Margin, low: Tensor, high: Tensor) -> Attack:
    delta = torch.zeros_like(low, requires_grad=True)
    opt = zo.ZOSGD([delta], bounds=(low, high))
    while True:
        opt.step(lambda: margin(delta))
        yield opt.queries, delta


def signed_spsa(samples: int, share: float, margin: Margin, low: Tensor, high: Tensor) -> Attack:
    delta, queries = torch.zeros_like(low), 0
    while True:
        probes = 0.01 * torch.randn(samples, len(low)).sign()
        gradient = (margin(delta + probes) - margin(delta - probes)) @ probes
        delta, queries = (
            (delta - share * high.max() * gradient.sign()).clamp(low, high),
            queries + 2 * samples,
        )
        yield queries, delta


_SETTINGS = (1, 0.05), (8, 0.1), (32, 0.2), (64, 0.5)
METHODS = {"ZOSGD": zosgd} | {
    f"signed SPSA {each}": partial(signed_spsa, *each) for each in _SETTINGS
}


def perceptron(train: mnist.Digits) -> nn.Module:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    opt = torch.optim.Adam(model.parameters(), 3e-3)
    for rows in torch.randint(len(train.labels), (300, 64)):
        opt.zero_grad()
        nn.functional.cross_entropy(
            model(train.images[rows].flatten(1)), train.labels[rows]
        ).backward()
        opt.step()
    return model.requires_grad_(False)


def queries_needed(model: nn.Module, image: Tensor, linf: float, method: str) -> float:
    """To change the class that the model gives the image."""
    own = torch.arange(10) == model(image).argmax()

    def margin(delta: Tensor) -> Tensor:
        logits = model(image + delta.detach())
        return logits[..., own].amax(-1) - logits[..., ~own].amax(-1)

    low, high = (-0.5 - image).clamp(min=-linf), (0.5 - image).clamp(max=linf)
    attack = METHODS[method](margin, low, high)
    return next(spent for spent, delta in attack if spent > _BUDGETS[-1] or margin(delta) < 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--linf", type=float, default=0.25)
    parser.add_argument("--images", type=int, default=30)
    args = parser.parse_args()
    torch.set_num_threads(1)
    train, test = mnist.load()
    model = perceptron(train)
    images = test.images[torch.randperm(len(test.labels))[: args.images]].flatten(1)
    print_row([f"Of {len(images)}", *(f"In {budget:,}" for budget in _BUDGETS)], head=True)
    for method in METHODS:
        needed = [queries_needed(model, image, args.linf, method) for image in images]
        print_row([method, *(sum(each <= budget for each in needed) for budget in _BUDGETS)])


if __name__ == "__main__":
    main()
