"""A MeZO step, written from Algorithm 1 of Malladi et al., "Fine-Tuning Language Models with
Just Forward Passes": four passes, each of which reseeds and calls `torch.normal`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class MeZO:
    """The baseline for time and drift."""

    def __init__(self, params: Iterable[Tensor], lr: float, eps: float) -> None:
        self.params, self.lr, self.eps, self.seed = list(params), lr, eps, 0

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> None:
        self.seed += 1
        self._add(self.eps)
        plus = float(closure())
        self._add(-2 * self.eps)
        minus = float(closure())
        self._add(self.eps)
        self._add(-self.lr * (plus - minus) / (2 * self.eps))

    def _add(self, size: float) -> None:
        generator = torch.Generator(self.params[0].device).manual_seed(self.seed)
        for p in self.params:
            z = torch.normal(0.0, 1.0, p.shape, generator=generator, dtype=p.dtype, device=p.device)
            p.add_(z, alpha=size)
