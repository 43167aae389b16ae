"""The closure of an update: the sampled tokens' losses, weighted by their advantages."""

from collections.abc import Sequence

import torch
from accelerate.utils import gather_object
from torch import Tensor

from ....core.probing.closures import join_rows
from ....networks.cross_entropy import cross_entropy, log_probabilities
from ....networks.kl_search import Policy
from .config import RewardConfig
from .reference import Reference
from .rollout import Rollout

# log(π₀/π) is capped, so that one token cannot outweigh the rest.
_LARGEST_LOG_RATIO = 3.0


class Objective(Policy):
    """The closure of one update.

    Each of this rank's `parts` is one pass, and the update takes a `share` of its step's KL.
    """

    def __init__(
        self,
        parts: Sequence[Rollout],
        reference: Reference,
        args: RewardConfig,
        share: float,
        steps: int,
    ) -> None:
        self._parts, self._reference, self._args = parts, reference, args
        self._share, self._steps = share, steps
        narrow = any(p.element_size() < 4 for p in parts[0].model.module.parameters())
        self.coarse = bool(narrow or args.bf16 or args.tf32)
        self._first = torch.empty(0)  # the first part's logits, in the first call
        self._sampled: list[Tensor] = []  # log π of each part's tokens, in that call
        with reference.in_place(), torch.no_grad():
            needed = parts if args.beta else ()
            self._starts = [
                log_probabilities(p.anew().logits(), p.labels) for p in needed
            ]  # log π₀

    def __call__(self) -> Tensor:
        return join_rows([self._losses(at) for at in range(len(self._parts))])

    def target(self) -> float:
        logs = [each[part.counted] for each, part in zip(self._sampled, self._parts)]
        entropy = -torch.tensor(gather_object(torch.cat(logs).tolist())).mean()
        return self._share * self._args.kl_of_a_step(self._steps, float(entropy))

    def divergences(self) -> Tensor:
        part = self._parts[0]
        return part.divergences(self._first, part.anew().logits())

    def before_changing(self, params: list[Tensor]) -> None:
        self._reference.remember(params)

    def _losses(self, at: int) -> Tensor:
        part = self._parts[at]
        logits, weights = part.logits(), part.advantages.unsqueeze(1)
        if not self._sampled:
            self._first = logits
        if at == len(self._sampled):
            self._sampled.append(log_probabilities(logits, part.labels).detach())
        if self._args.beta:
            logs = (self._starts[at] - self._sampled[at]).clamp(max=_LARGEST_LOG_RATIO)
            weights = weights + self._args.beta * logs.expm1()
        return cross_entropy(logits, part.labels, weights)
