"""What a runner assumes of the parameters, so that it can be rebuilt when that changes."""

from typing import Any

from .perturb import ties
from .perturb.space import Space
from .state.groups import Group, listed

# Each listed parameter's shape, or None if the steps do not move it by itself.
Shapes = tuple[tuple[int, ...] | None, ...]


class Arrangement:
    """The groups' parameters as they are now."""

    def __init__(self, groups: list[Group]) -> None:
        self._signature = _signature(groups)
        self._trainable = [p for p in listed(groups) if p.requires_grad]
        self._addresses = ties.addresses(self._trainable)
        self._aliased = ties.aliased(self._trainable)

    def can_step(self, groups: list[Group]) -> bool:
        """True if the parameters are as they were, down to which of them share memory."""
        if _signature(groups) != self._signature:
            return False
        if (addresses := ties.addresses(self._trainable)) != self._addresses:
            if ties.aliased(self._trainable) != self._aliased:
                return False
            self._addresses = addresses
        return True

    def can_read(self, groups: list[Group]) -> bool:
        """True if results can still be read.

        Freezing the model afterwards must not discard them.
        """
        return [each[1:] for each in _signature(groups)] == [each[1:] for each in self._signature]


def shapes(groups: list[Group], space: Space | None = None) -> Shapes:
    """Return the shape of each parameter that is tuned, and None for the rest."""
    params = listed(groups)
    counted = set(space.params if space else (p for p in params if p.requires_grad))
    return tuple(tuple(p.shape) if p in counted else None for p in params)


def _signature(groups: list[Group]) -> list[tuple[Any, ...]]:
    return [
        (p.requires_grad, id(p), p.dtype, p.device, p.shape) for g in groups for p in g["params"]
    ]
