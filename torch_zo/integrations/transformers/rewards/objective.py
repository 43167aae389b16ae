"""The closure of a step: the sampled tokens' losses, weighted by their advantages."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....engines.policy import Policy
from ....measure.closures import join_rows
from ....measure.cross_entropy import IGNORED, cross_entropy, log_probabilities
from ..causal import LanguageModel
from .config import RewardConfig
from .reference import Reference
from .rollout import Rollout

# The logits of one pass may take this share of the model's bytes, or at least so many bytes.
_LOGITS_SHARE, _LEAST_ROOM = 0.04, 1 << 22
# log(π₀/π) is capped, so that one token cannot outweigh the rest.
_LARGEST_LOG_RATIO = 3.0


class Part(NamedTuple):
    """The rows of one pass."""

    rollout: Rollout
    advantages: Tensor


def in_parts(model: LanguageModel, whole: Part, rows: Tensor) -> list[Part]:
    """These rows, in parts whose logits take little memory."""
    room = max(_LOGITS_SHARE * sum(p.nbytes for p in model.module.parameters()), _LEAST_ROOM)
    size = max(int(room / (4 * model.vocabulary * whole.rollout.labels.shape[1])), 1)
    chunks = rows.tensor_split(-(-len(rows) // size)) if len(rows) else ()
    return [Part(whole.rollout.at(chunk), whole.advantages[chunk]) for chunk in chunks]


class Objective(Policy):
    """Of one rank's parts."""

    def __init__(
        self,
        model: LanguageModel,
        parts: Sequence[Part],
        reference: Reference,
        args: RewardConfig,
        target: float,
    ) -> None:
        self._model, self._parts, self._reference, self._args = model, parts, reference, args
        self.target = target
        self._starts: list[Tensor] = []  # log π₀ of each part's tokens
        self._sampled: list[Tensor] = []  # log π
        self._first = torch.empty(0)  # the first part's logits

    def read_reference(self) -> None:
        """Needed for `beta`, and for `drift`."""
        with self._reference.in_place():
            self._starts = [self._anew(part) for part in self._parts]

    def __call__(self) -> Tensor:
        return join_rows([self._losses(at) for at in range(len(self._parts))])

    def divergences(self) -> Tensor:
        rollout = self._parts[0].rollout
        logits = self._logits(rollout.anew(self._model))
        at = (rollout.labels != IGNORED).nonzero().tolist()
        return torch.stack([_divergence(self._first[i, j], logits[i, j]) for i, j in at])

    def before_changing(self, params: list[Tensor]) -> None:
        self._reference.remember(params)

    def drift(self) -> Tensor:
        """For each token, GRPO's estimate of the KL divergence from the start."""
        self._sampled = self._sampled or [self._anew(part) for part in self._parts]
        logs = [
            (start - sampled)[part.rollout.labels != IGNORED]
            for part, start, sampled in zip(self._parts, self._starts, self._sampled)
        ]
        return torch.cat(logs).expm1() - torch.cat(logs)

    def _losses(self, at: int) -> Tensor:
        rollout, advantages = self._parts[at]
        logits, weights = self._logits(rollout), advantages.unsqueeze(1)
        if not self._sampled:
            self._first = logits
        if at == len(self._sampled):
            self._sampled.append(log_probabilities(logits, rollout.labels).detach())
        if self._args.beta:
            logs = (self._starts[at] - self._sampled[at]).clamp(max=_LARGEST_LOG_RATIO)
            weights = weights + self._args.beta * logs.expm1()
        return cross_entropy(logits, rollout.labels, weights)

    @torch.no_grad()
    def _anew(self, part: Part) -> Tensor:
        return log_probabilities(self._logits(part.rollout.anew(self._model)), part.rollout.labels)

    def _logits(self, rollout: Rollout) -> Tensor:
        return rollout.logits(self._model).div_(self._args.temperature)


def _divergence(before: Tensor, after: Tensor) -> Tensor:
    """KL(before ‖ after), from logits."""
    before, after = before.float().log_softmax(-1), after.float().log_softmax(-1)
    return (before.exp() * (before - after)).masked_fill(before.isneginf(), 0).sum()
