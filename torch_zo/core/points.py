"""Flat points, such as an average, as values of the parameters."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torch import Tensor

from .perturb.dense import DenseSpace
from .perturb.space import Space


def as_parameters(params: list[Tensor], space: Space, flat: Tensor | None) -> list[Tensor]:
    """Return copies of all `params`. The trainable ones come from `flat`, if that is given."""
    values = dict(zip(space.params, _values(space, flat)))
    aliased = any(p.requires_grad and p not in values for p in params)
    with swapped_in(space, flat) if aliased else nullcontext():
        return [values[p] if p in values else p.detach().clone() for p in params]


@contextmanager
def swapped_in(space: Space, flat: Tensor | None) -> Iterator[None]:
    """Set the parameters to the point `flat` during the block, and put them back after it."""
    values, saved = _values(space, flat), _values(space, None)
    try:
        DenseSpace.assign(space.params, values)
        yield
    finally:
        DenseSpace.assign(space.params, saved)


def _values(space: Space, flat: Tensor | None) -> list[Tensor]:
    parts = space.params if flat is None else flat.split(space.sizes)
    return [
        part.detach().reshape(p.shape).to(p.dtype).to(p.device, copy=True)
        for p, part in zip(space.params, parts)
    ]
