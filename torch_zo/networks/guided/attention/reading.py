"""One call of an attention, as its probes see it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from ....directions import noise
from ..state import Attention
from .repeats import Change, Repeats

# Chosen: the least and the most repeats of one probe. A head with no more channels than repeats
# has its queries measured exactly.
_FEWEST_REPEATS, _MOST_REPEATS = 2, 16
# Derived: for a token, a block takes 12 · width² products, and its attention 2 · width · positions.
# So this many times width / positions repeats cost as much as the pass itself.
_REPEATS_IN_A_PASS = 6


class Reading(NamedTuple):
    """The items' tokens have just read their rows, and the model is about to go on."""

    attention: Attention
    output: Tensor  # at all positions
    at: Tensor  # the position of each item
    tokens: Tensor | None  # the position of each row's reading token, if a row has only one
    errors: Tensor  # δ, as (items, heads, channels)
    size: float  # ε
    again: Repeats
    keys: Iterator[int]  # for random numbers

    @property
    def rows(self) -> Tensor:
        """The row of each item, if a row has one reading token."""
        return self.at // self.output.shape[1]

    @property
    def repeats(self) -> int:
        """The number of repeats that one probe may take."""
        *_, positions, width = self.output.shape
        return min(max(_REPEATS_IN_A_PASS * width // positions, _FEWEST_REPEATS), _MOST_REPEATS)

    def signs(self, count: int) -> Tensor:
        """Draw new random signs."""
        return noise.values(next(self.keys), 0, count, None, self.output.device).to(self.errors)

    def changes(self, layer: str, changes: Iterable[Change]) -> Iterator[Tensor]:
        """Yield Δa, laid out like the errors, for each change to this layer's outputs."""
        clean = self._of_items(self.output)
        for probed in self.again.outputs(layer, self.attention.output, changes):
            yield self._of_items(probed).sub_(clean)

    def _of_items(self, output: Tensor) -> Tensor:
        return output.flatten(0, -2)[self.at].to(self.errors).view(self.errors.shape)
