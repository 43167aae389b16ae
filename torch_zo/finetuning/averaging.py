"""A running average of the tuned weights, which cancels much of the steps' noise.

It is the polynomial-decay average of Shamir and Zhang, "Stochastic Gradient Descent for Non-smooth
Optimization". That favours the latest weights, and does not need to know the run's length.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

# Published: the nth sample counts about as n³.
_POWER = 3
# Chosen: the steps between samples. The average stays on the CPU, and copying to it takes time.
GAP = 5


def add_sample(average: dict[str, Tensor], weights: dict[str, Tensor], count: int) -> None:
    """Update the average with the weights, which are sample number `count`, from 1."""
    for name, weight in weights.items():
        wide = weight.to("cpu", torch.promote_types(weight.dtype, torch.float32), copy=True)
        average.setdefault(name, wide).lerp_(wide, (_POWER + 1) / (_POWER + count))


def measured_with(
    weights: dict[str, Tensor], model: nn.Module, measure: Callable[[], float]
) -> float:
    """Call `measure` while the model has these weights. Its own are never written to."""
    named = dict(model.named_parameters())
    placed = {f"model.{name}": weight.to(named[name]) for name, weight in weights.items()}
    return torch.func.functional_call(_Caller(model), placed, measure)


class _Caller(nn.Module):
    """Lets `functional_call` run any function of the model, and not only its `forward`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, measure: Callable[[], float]) -> float:
        return measure()
