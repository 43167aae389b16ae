"""Splits a step's completions into passes and updates that fit in little memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from accelerate.utils import gather_object

from .rollout import Rollout

# The logits of one pass may take this share of the model's bytes, or at least this many bytes.
_LOGITS_SHARE, _LEAST_BYTES = 0.04, 1 << 22


class Update(NamedTuple):
    """This rank's passes, and the share of the step's squared advantages in those of all ranks."""

    parts: list[Rollout]
    share: float


def rows_of_a_pass(rollout: Rollout) -> int:
    """Return the most rows whose logits fit in one forward pass."""
    model = rollout.model
    capacity = max(_LOGITS_SHARE * sum(p.nbytes for p in model.module.parameters()), _LEAST_BYTES)
    return max(int(capacity / (4 * model.vocabulary * rollout.labels.shape[1])), 1)


def split(rollouts: Sequence[Rollout], capacity: int | None) -> list[Update]:
    """Split the rows that have an advantage into updates of about `capacity` positions a rank.

    All ranks get as many. One with nothing to add joins in with a row of no weight.
    """
    parts: list[Rollout] = []
    for rollout in rollouts:
        if len(rows := rollout.advantages.nonzero()[:, 0]):
            parts += map(rollout.at, rows.tensor_split(-(-len(rows) // rows_of_a_pass(rollout))))
    positions = sum(part.labels.numel() for part in parts)
    count = max(gather_object([min(-(-positions // capacity), len(parts)) if capacity else 1]))
    own = [parts[at::count] for at in range(count)]
    weights = [sum(float(part.advantages.square().sum()) for part in each) for each in own]
    totals = torch.tensor(gather_object([weights])).sum(0).tolist()
    spare = rollouts[0].at(rollouts[0].owners.new_zeros(1))
    spare = replace(spare, advantages=torch.zeros_like(spare.advantages))
    return [
        Update(each or [spare], total / sum(totals)) for each, total in zip(own, totals) if total
    ]
