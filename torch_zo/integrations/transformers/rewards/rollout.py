"""The logits of completions. A group's rows share one pass over their prompt.

A guided step reads only the positions that have a loss, so a prompt can come from the key-value
cache. That saves most of the work, and leaves the step's memory to the completions.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ....measure.cross_entropy import IGNORED
from ..causal import LanguageModel, cache_rows


@dataclass(frozen=True)
class Prompts:
    """Distinct prompts, padded on the left. The cache holds all but their last tokens."""

    ids: Tensor
    mask: Tensor
    cache: Any = None

    def cached(self, model: LanguageModel) -> Self:
        """Under the model's present weights, if it can take a cache."""
        if not (model.caches and self.mask[:, :-1].any(1).all()):
            return replace(self, cache=None)
        return replace(self, cache=model.cache_of(self.ids[:, :-1], self.mask[:, :-1]))

    def at(self, rows: Tensor) -> Self:
        """These rows, with a cache of their own."""
        cache = None if self.cache is None else cache_rows(self.cache, rows)
        return type(self)(self.ids[rows], self.mask[rows], cache)


@dataclass(frozen=True)
class Rollout:
    """Completions, one a row. `labels` has their tokens, and -100 after each one's end."""

    prompts: Prompts
    owners: Tensor  # each row's prompt
    labels: Tensor

    def at(self, rows: Tensor) -> "Rollout":
        """These rows."""
        labels = self.labels[rows]
        longest = int((labels != IGNORED).sum(1).max())
        return Rollout(self.prompts, self.owners[rows], labels[:, :longest])

    def anew(self, model: LanguageModel) -> "Rollout":
        """For a model whose weights differ from those that filled the cache."""
        needed, owners = self.owners.unique(return_inverse=True)
        prompts = replace(self.prompts, cache=None).at(needed).cached(model)
        return Rollout(prompts, owners, self.labels)

    def logits(self, model: LanguageModel) -> Tensor:
        """One position for each label."""
        prompts, fed = self.prompts.at(self.owners), self.labels[:, :-1]
        known = prompts.ids if prompts.cache is None else prompts.ids[:, -1:]
        ids = torch.cat([known, fed.clamp(min=0)], 1)
        mask = torch.cat([prompts.mask, torch.ones_like(fed)], 1)
        return model.logits(ids, mask, self.labels.shape[1], prompts.cache)
