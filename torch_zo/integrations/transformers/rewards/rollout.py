"""The logits of completions. A group's rows share one pass over their prompt.

A guided step reads only the positions that have a loss, so a prompt can come from the key-value
cache. That saves most of the work, and leaves the step's memory to the completions.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ....networks.cross_entropy import IGNORED
from ..causal import LanguageModel, cache_rows


@dataclass(frozen=True)
class Prompts:
    """Distinct prompts, padded on the left. The cache holds all but their last tokens."""

    ids: Tensor
    mask: Tensor
    cache: Any = None

    def cached(self, model: LanguageModel) -> Self:
        """Return the prompts with a cache from the present weights, if the model takes a cache."""
        if not (model.caches and self.mask[:, :-1].any(1).all()):
            return replace(self, cache=None)
        return replace(self, cache=model.cache_of(self.ids[:, :-1], self.mask[:, :-1]))

    def at(self, rows: Tensor) -> Self:
        """Return these rows, with a cache of their own."""
        cache = None if self.cache is None else cache_rows(self.cache, rows)
        return type(self)(self.ids[rows], self.mask[rows], cache)


@dataclass(frozen=True)
class Rollout:
    """Completions, one a row. `labels` has their tokens, and -100 after each one's end."""

    model: LanguageModel
    temperature: float
    prompts: Prompts
    owners: Tensor  # each row's prompt
    labels: Tensor
    advantages: Tensor  # zeros until the rows have been scored

    @property
    def counted(self) -> Tensor:
        """A mask that is True where a position has a token."""
        return self.labels != IGNORED

    def at(self, rows: Tensor) -> Self:
        """Return the rollout of these rows."""
        labels = self.labels[rows, : int(self.counted[rows].sum(1).max())]
        return replace(
            self, owners=self.owners[rows], labels=labels, advantages=self.advantages[rows]
        )

    @torch.no_grad()
    def anew(self) -> Self:
        """Return the rollout with a new cache, since the weights have changed."""
        needed, owners = self.owners.unique(return_inverse=True)
        prompts = replace(self.prompts, cache=None).at(needed).cached(self.model)
        return replace(self, prompts=prompts, owners=owners)

    def logits(self) -> Tensor:
        """Return the policy's logits, with one position for each label."""
        prompts, fed = self.prompts.at(self.owners), self.labels[:, :-1]
        known = prompts.ids if prompts.cache is None else prompts.ids[:, -1:]
        ids = torch.cat([known, fed.clamp(min=0)], 1)
        mask = torch.cat([prompts.mask, torch.ones_like(fed)], 1)
        logits = self.model.logits(ids, mask, self.labels.shape[1], prompts.cache)
        return logits.div_(self.temperature)

    def divergences(self, first: Tensor, second: Tensor) -> Tensor:
        """Return KL(first ‖ second) at each token, from two results of `logits`.

        It copies neither.
        """
        found = []
        for at in map(tuple, self.counted.nonzero().tolist()):
            p, q = first[at].float().log_softmax(0), second[at].float().log_softmax(0)
            found.append((p.exp() * (p - q)).masked_fill(p.isneginf(), 0).sum())
        return torch.stack(found)
