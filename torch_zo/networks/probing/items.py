"""Matches the layers' calls to the closure's losses.

An item is what has a loss, and a probe, of its own: a row, or a token whose loss is not ignored.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...directions import noise
from ..calls import Call, Pooling
from ..kinds import Layer


class Place(NamedTuple):
    """The rows of one call. A layer that sees the same rows again starts a new `lap`."""

    start: int
    rows: int
    lap: int


def places(calls: Sequence[Call], pooling: Pooling, total: int) -> list[Place] | None:
    """Place one layer's calls as micro-batches that follow each other.

    Returns None if they cannot be.
    """
    found, seen = [], 0
    for call in calls:
        rows = call.rows(pooling) or (total if call.count % total == 0 else call.count)
        lap, start = divmod(seen, total)
        found.append(Place(start, rows, lap))
        seen += rows
        if start + rows > total:
            return None
    return None if seen % total else found


def by_rows(losses: Tensor, calls: Sequence[Sequence[Call]]) -> Tensor:
    """Return the losses as a matrix of rows, undoing a flattening of rows and tokens."""
    losses = losses.reshape(len(losses), -1)
    once = [each[0] for each in calls if len(each) == 1]
    once = [call for call in once if call.layer.primary] or once
    shapes = [call.shape for call in once if not call.layer.channels_first]
    if losses.shape[1] == 1 and shapes and all(len(shape) == 2 for shape in shapes):
        rows, tokens = shapes[-1]
        if len(losses) not in shapes[-1] and len(losses) in (rows * tokens, rows * (tokens - 1)):
            return losses.view(rows, -1)
    return losses


def is_reduced(losses: Tensor, calls: Sequence[Sequence[Call]]) -> bool:
    """True if there is a single loss, though no layer saw a single row."""
    made = [call for each in calls for call in each]
    made = [call for call in made if call.layer.primary] or made
    return (
        losses.numel() == 1 and bool(made) and all(c.shape and 1 not in c.shape[:2] for c in made)
    )


def can_be_tokens(calls: Sequence[Call], found: Sequence[Place], losses: Tensor) -> bool:
    """True if a layer has a position for each column of losses; the last may have no label."""
    if not calls:
        return True
    longest = max(call.count // place.rows for call, place in zip(calls, found))
    plain = not calls[0].layer.channels_first and not found[-1].lap
    return plain and 1 < losses.shape[1] in (longest, longest - 1) and bool(losses.any())


class ProbedItems:
    """This rank's items, in the order of their losses."""

    def __init__(
        self,
        calls: list[list[Call]],
        poolings: Sequence[Pooling],
        losses: Tensor,
        by_token: bool,
    ) -> None:
        self.calls, self.poolings, self.rows = calls, poolings, len(losses)
        self.places = [self._placed(each, pooling) for each, pooling in zip(calls, poolings)]
        fits = all(can_be_tokens(each, at, losses) for each, at in zip(calls, self.places))
        self.tokens = losses != 0 if by_token and fits else None
        self.count = self.rows if self.tokens is None else int(self.tokens.sum())

    def losses(self, by_rows: Tensor) -> Tensor:
        """Return one loss for each item."""
        return by_rows.mean(1) if self.tokens is None else by_rows[self.tokens]

    def grid(self, index: int, number: int, shift: Tensor) -> Tensor:
        """Return what to add in call `number` of layer `index`, given a vector for each item."""
        call, (start, rows, _) = self.calls[index][number], self.places[index][number]
        if self.tokens is None:
            own = shift[start : start + rows] * self._lap_signs(index, number, shift)
            return own.unsqueeze(1)
        items, active = self._active(call, start, rows)
        grid = shift.new_zeros(*active.shape, shift.shape[1])
        grid[active] = shift[items]
        return grid

    def inputs(self, index: int, layer: Layer, like: Tensor) -> Tensor:
        """Return each item's features in one layer; zero if it was not called."""
        features, pooling = like.new_zeros(self.count, layer.features), self.poolings[index]
        for number, (call, (start, rows, _)) in enumerate(
            zip(self.calls[index], self.places[index])
        ):
            if self.tokens is not None:
                assert call.inputs is not None
                items, active = self._active(call, start, rows)
                read = call.grid(call.inputs, rows, pooling)[active.to(call.inputs.device)]
                read = layer.inputs(read).to(like)
                features[items] = layer.columns(read, read.new_ones(len(read), 1))
                continue
            if call.pooled is None:
                assert call.inputs is not None
                call.pooled = layer.columns(*call.pool(call.inputs, rows, pooling))
            features[start : start + rows] += call.pooled.to(like) * self._lap_signs(
                index, number, like
            )
        return features

    def _placed(self, calls: list[Call], pooling: Pooling) -> list[Place]:
        found = places(calls, pooling, self.rows)
        if found is None:
            shapes = ", ".join(str((*call.shape, call.layer.width)) for call in calls[:4])
            if all(call.shape[:1] == (1,) for call in calls):
                raise ValueError(
                    f"Layer {calls[0].layer.name!r} runs once for all {self.rows} rows, as the "
                    "prompt encoder of P-tuning does, so LayerHARP cannot give each row a probe. "
                    "Leave it out with layers=, or use HARP or ZOSGD."
                )
            raise ValueError(
                f"The closure returned losses for {self.rows} rows, but layer "
                f"{calls[0].layer.name!r} had outputs of shape {shapes}. Return one loss for each "
                'row that the model sees, with reduction="none". Compute anything else, such as '
                "label embeddings, outside the closure, or leave this layer out with layers=."
            )
        return found

    def _lap_signs(self, index: int, number: int, like: Tensor) -> Tensor | float:
        """Return independent signs, which keep apart a layer's repeated uses on one row."""
        if not self.places[index][-1].lap:
            return 1.0
        key, rows = noise.fold(self.calls[index][number].key, -1), self.places[index][number].rows
        return noise.values(key, 0, rows, None, like.device).to(like).unsqueeze(1)

    def _active(self, call: Call, start: int, rows: int) -> tuple[Tensor, Tensor]:
        """Return the numbers of a call's items, and where in its grid they lie."""
        assert self.tokens is not None
        numbers = (self.tokens.flatten().cumsum(0) - 1).view_as(self.tokens)
        margin = (0, call.count // rows - self.tokens.shape[1])
        numbers, active = (
            torch.nn.functional.pad(t[start : start + rows], margin) for t in (numbers, self.tokens)
        )
        return numbers[active], active
