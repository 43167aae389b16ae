"""What one pass over streamed parameters does; torch ops and the fused kernels all obey it."""

from typing import NamedTuple, Protocol

from torch import Tensor

# No entry of a streamed direction is larger than this many standard deviations.
LONGEST = 16.0


class Shift(NamedTuple):
    """The displacement Σ_j sizes[i][j] · noise(keys[j]) of each tensor i."""

    keys: list[int]
    sizes: list[list[float]]
    table: Tensor | None


class Pass(NamedTuple):
    """Take back `undo` exactly, then compute x ← keep · x + `add`.

    With `logged`, there is no `keep`, `add` has one term, and the pass records what the next needs
    to take it back. With a `rounding` key, 16-bit results are rounded stochastically.
    """

    undo: Shift | None = None
    add: Shift | None = None
    logged: bool = False
    keep: list[float] | None = None
    rounding: int | None = None


class Piece(NamedTuple):
    """This rank's memory of parameter `number`, whose first element has index `start`."""

    number: int
    tensor: Tensor
    start: int


class Backend(Protocol):
    """Runs passes over some of the pieces, and keeps their undo log."""

    def reserve(self, pieces: list[Piece], work: Pass) -> None:
        """Allocate all that the pass needs, and all that taking it back will, but for its log."""

    def run(self, pieces: list[Piece], work: Pass) -> None:
        """Apply one pass.

        Only a logged one may run out of memory. A pass with nothing but the same `undo` must then
        bring every piece to the origin.
        """
