"""Untuned `ZOSGD` and signed SPSA attack one digit at a time, within an L∞ bound.

    python -m benchmarks.tight_box [--linf 0.15] [--budget 2000] [--images 20]

A run succeeds once a query within the bound has a negative margin. Signed SPSA (Uesato et al.,
"Adversarial risk and the dangers of evaluating against weak attacks") runs at several settings.
"""

import argparse
import contextlib
import math
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from torch import Tensor

import torch_zo as zo
from torch_zo.attacks import mnist

from .oracle import Finished
from .runs import print_row

Margin = Callable[[Tensor], float]
Attack = Callable[[Margin, Tensor, Tensor, float], None]


def zosgd(margin: Margin, low: Tensor, high: Tensor, linf: float) -> None:
    delta = torch.zeros_like(low, requires_grad=True)
    opt = zo.ZOSGD([delta], bounds=(low, high))
    while True:
        opt.step(lambda: margin(delta))
        margin(delta.detach(), counted=False)


def signed_spsa(
    samples: int, rate: float, margin: Margin, low: Tensor, high: Tensor, linf: float
) -> None:
    delta = torch.zeros_like(low)
    while True:
        probes = 0.01 * torch.randn(samples, *low.shape).sign()
        gradient = sum((margin(delta + each) - margin(delta - each)) * each for each in probes)
        delta = (delta - rate * linf * gradient.sign()).clamp(low, high)
        margin(delta, counted=False)
