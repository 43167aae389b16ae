"""Noise as a pure function of (seed, step, sample, parameter, element index).

Each coordinate is folded into a 64-bit key by the SplitMix64 finaliser. Word `w` of a
parameter's key supplies 64 signs, or four 16-bit indices into a table of quantiles.
Checkpoints store only the seed and the step, so these definitions are part of their format.
"""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

GOLDEN = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
TABLE_SIZE = 1 << 16
_MASK = (1 << 64) - 1

# Sample numbers reserved for draws that are not a step's directions.
SECOND, CALIBRATION, ROTATION, SELECTION, ROUNDING = (k << 32 for k in range(1, 6))


def signed(value: int) -> int:
    """Return the int64 with the same low 64 bits."""
    value &= _MASK
    return value - (1 << 64) if value >> 63 else value


def fold(key: int, index: int) -> int:
    """Return the key of child `index` of `key`."""
    z = (key + (index + 1) * GOLDEN) & _MASK
    z = ((z ^ (z >> 30)) * MULTIPLIERS[0]) & _MASK
    z = ((z ^ (z >> 27)) * MULTIPLIERS[1]) & _MASK
    return signed(z ^ (z >> 31))


def fold_range(keys: Tensor | int, start: int, stop: int, device: torch.device) -> Tensor:
    """Return `fold(key, i)` for every key and each i in range(start, stop), on a new last axis."""
    z = torch.arange(start + 1, stop + 1, device=device).mul_(signed(GOLDEN))
    z = z.add_(keys) if isinstance(keys, int) else keys.unsqueeze(-1) + z
    return mix(z)


def mix(z: Tensor, spare: Tensor | None = None) -> Tensor:
    """Apply the hash's finaliser, in place on int64."""
    spare = torch.empty_like(z) if spare is None else spare
    for shift, multiplier in zip((30, 27, 31), (*MULTIPLIERS, None)):
        # torch shifts int64 arithmetically; the mask makes the shift logical.
        torch.bitwise_right_shift(z, shift, out=spare).bitwise_and_((1 << (64 - shift)) - 1)
        z.bitwise_xor_(spare)
        if multiplier:
            z.mul_(signed(multiplier))
    return z


def sample_key(seed: int, step: int, sample: int) -> int:
    """Return the key of one direction; `fold(key, i)` is the key of its part in parameter i."""
    return fold(fold(fold(seed, 0), step), sample)


@cache
def _sign_table(device: torch.device) -> Tensor:
    bits = (torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)) & 1
    return 2.0 * bits.to(torch.float32) - 1


@cache
def midpoints() -> Tensor:
    """Return the probabilities at which a table holds its quantiles."""
    return (torch.arange(TABLE_SIZE, dtype=torch.float64, device="cpu") + 0.5) / TABLE_SIZE


def values(
    keys: Tensor | int, start: int, count: int, table: Tensor | None, device: torch.device
) -> Tensor:
    """Return `count` elements of each key's stream from `start`: signs, or entries of `table`."""
    per_word = 64 if table is None else 4
    first, skip = divmod(start, per_word)
    words = fold_range(keys, first, -(-(start + count) // per_word), device)
    if table is None:
        drawn = _sign_table(device).index_select(0, words.view(torch.uint8).flatten().int())
    else:
        index = words.view(torch.int16).flatten().int().bitwise_and_(TABLE_SIZE - 1)
        drawn = table.to(device).index_select(0, index)
    return drawn.view(*words.shape[:-1], -1)[..., skip : skip + count]


def uniform(key: int) -> float:
    """Return one number in [0, 1) from a key."""
    return ((key & _MASK) >> 11) / (1 << 53)


class Source:
    """The noise of a range of steps and samples, for a flat vector of parameters."""

    def __init__(
        self,
        seed: int,
        steps: range,
        samples: range,
        sizes: list[int],
        like: Tensor,
        shapes: Sequence[torch.Size] = (),
    ) -> None:
        self.shapes = shapes or [torch.Size([size]) for size in sizes]
        self.sizes, self.size, self.count, self.like = sizes, sum(sizes), len(samples), like
        step_keys = fold_range(fold(seed, 0), steps.start, steps.stop, like.device)
        self.keys = fold_range(step_keys, samples.start, samples.stop, like.device)

    def entries(self, table: Tensor | None) -> Tensor:
        """Draw independent entries of shape (steps, samples, size)."""
        device = self.like.device
        keys = fold_range(self.keys, 0, len(self.sizes), device)
        parts = [values(keys[..., i], 0, n, table, device) for i, n in enumerate(self.sizes) if n]
        return torch.cat(parts, dim=-1).to(self.like.dtype)

    def integers(self, count: int) -> Tensor:
        """Draw non-negative 63-bit integers of shape (steps, samples, count)."""
        return fold_range(self.keys, 0, count, self.like.device) & (_MASK >> 1)
