"""Runs a causal language model on rows that are padded on the left."""

import copy
import inspect
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

# Logits from a cache must match those without one within this share of their spread.
_TOLERANCE = 0.05


class LanguageModel:
    """Calls a causal model with the keywords that it takes."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self._base = base = module.get_base_model() if hasattr(module, "get_base_model") else module
        self._takes = inspect.signature(base.forward).parameters.keys()
        self._cache_keyword = "cache" if "cache" in self._takes else "past_key_values"
        self.vocabulary = base.get_input_embeddings().weight.shape[0]

    def logits(self, ids: Tensor, mask: Tensor, last: int, cache: Any = None) -> Tensor:
        """Return the logits of the `last` positions. `mask` covers what the cache holds too."""
        past = self.keywords_for(cache) or {"use_cache": False}
        return self._call(ids, mask, last, **past).logits[:, -last:]

    def cache_of(self, ids: Tensor, mask: Tensor) -> Any:
        """Return the keys and values of these tokens."""
        return self._call(ids, mask, 1, use_cache=True)[self._cache_keyword]

    def keywords_for(self, cache: Any) -> dict[str, Any]:
        """Return the keyword that passes a cache, whose name depends on the model's version."""
        return {} if cache is None else {self._cache_keyword: cache}

    def _call(self, ids: Tensor, mask: Tensor, last: int, **more: Any) -> Any:
        more |= positions_of(self._base, mask, ids.shape[1])
        more |= {"logits_to_keep": last} if "logits_to_keep" in self._takes else {}
        return self.module(input_ids=ids, attention_mask=mask, return_dict=True, **more)

    @cached_property
    @torch.no_grad()
    def caches(self) -> bool:
        """True if logits from a cache are right. With a soft prompt, for one, they are not."""
        ids = torch.arange(8, device=self.module.device).view(2, 4) % self.vocabulary
        mask = torch.ones_like(ids).triu()
        whole = self.logits(ids, mask, 2).float()
        try:
            cache = cache_rows(self.cache_of(ids[:, :2], mask[:, :2]), ids.new_tensor([1, 0]))
            parts = self.logits(ids[:, 2:].flip(0), mask.flip(0), 2, cache).flip(0)
        except Exception:  # Models refuse in many ways.
            return False
        return bool((parts - whole).std() < _TOLERANCE * whole.std())


def left_padded(
    rows: Sequence[Sequence[int]], pad: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the tokens, and their mask."""
    width = max(map(len, rows))
    ids = [[pad] * (width - len(row)) + [*row] for row in rows]
    mask = [[0] * (width - len(row)) + [1] * len(row) for row in rows]
    return torch.tensor(ids, device=device), torch.tensor(mask, device=device)


def positions_of(model: Any, mask: Tensor, last: int = 0) -> dict[str, Tensor]:
    """Return the keyword that starts a row's positions after its padding, if the model has it."""
    if "position_ids" not in inspect.signature(model.forward).parameters:
        return {}
    return {"position_ids": (mask.cumsum(1) - 1).clamp(min=0)[:, -last:]}


def cache_rows(cache: Any, rows: Tensor) -> Any:
    """Return a new key-value cache with these rows of the old one."""
    chosen = copy.deepcopy(cache)
    chosen.reorder_cache(rows)
    return chosen


def token_list(tokens: int | Sequence[int] | None) -> list[int]:
    """Return special tokens as a list. transformers gives them as None, a number or a list."""
    return [] if tokens is None else [tokens] if isinstance(tokens, int) else list(tokens)
