"""Triton functions for noise, and for floats held as integer words.

Every rounding is spelled out, so that GPUs, the interpreter and torch ops agree bit for bit.
"""

import triton
import triton.language as tl

from ....directions.noise import GOLDEN, MULTIPLIERS

_GOLDEN, _FIRST, _SECOND = (tl.constexpr(k) for k in (GOLDEN, *MULTIPLIERS))
# The elements that one thread holds: as many as a word has bits.
HELD = tl.constexpr(32)
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def fold(key: tl.tensor, index: tl.tensor) -> tl.tensor:
    """Compute `noise.fold`, as an unsigned word."""
    z = key.to(tl.uint64) + (index + 1).to(tl.uint64) * _GOLDEN
    z = (z ^ (z >> 30)) * _FIRST
    z = (z ^ (z >> 27)) * _SECOND
    return z ^ (z >> 31)


@triton.jit
def _starts(like: tl.tensor) -> tl.tensor:
    """Return where in its block each run of this tile starts, as (runs, 1, threads)."""
    RUN: tl.constexpr = like.shape[1]
    THREADS: tl.constexpr = like.shape[2]
    runs = THREADS * tl.arange(0, like.shape[0])[:, None, None]
    return RUN * (runs + tl.arange(0, THREADS)[None, None, :])


@triton.jit
def draws(key: tl.tensor, first: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Return the 16-bit numbers of a block whose first index is divisible by HELD."""
    fours = _starts(like) // 4 + tl.arange(0, like.shape[1] // 4)[None, :, None]
    words = fold(_skipping(key, first // 4), fours)[:, :, None, :]
    parts = words >> (16 * tl.arange(0, 4)).to(tl.uint64)[None, None, :, None]
    return tl.reshape(parts.to(tl.int32) & 0xFFFF, like.shape)


@triton.jit
def _skipping(key: tl.tensor, first: tl.tensor) -> tl.tensor:
    """Return the key whose child 0 is this key's child `first`. Later indices then fit 32 bits."""
    return key + first.to(tl.uint64) * _GOLDEN


@triton.jit
def displacement(
    key: tl.tensor,
    size: tl.tensor,
    table: tl.tensor,
    tabled: tl.tensor,
    first: tl.tensor,
    like: tl.tensor,
) -> tl.tensor:
    """Return `size` times the block's signs, or times its entries of the table."""
    if tabled:
        entries = tl.load(table + tl.ravel(draws(key, first, like)))
        delta = tl.reshape(entries, like.shape).to(size.dtype) * size
    else:
        index = (first & 63).to(tl.int32) + _starts(like)
        words = fold(_skipping(key, first >> 6), index >> 6)
        signs = (words >> (index & 63).to(tl.uint64)).to(tl.int32)
        # Each bit moves to the place of a float's sign, where it flips that of −size.
        flips = (signs << (31 - tl.arange(0, like.shape[1]))[None, :, None]) & -(1 << 31)
        minus = (-size).to(tl.int64 if size.dtype.is_fp64() else tl.int32, bitcast=True)
        flips = flips.to(minus.dtype) << (size.dtype.primitive_bitwidth - 32)
        delta = (minus ^ flips).to(size.dtype, bitcast=True)
    return delta


@triton.jit
def decode(words: tl.tensor, FLOAT: tl.constexpr) -> tl.tensor:
    """Return the floats that these words stand for, in at least 32 bits."""
    if FLOAT.is_bf16():
        values = (words.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    elif FLOAT.is_fp16():
        values = words.to(tl.float16, bitcast=True).to(tl.float32)
    else:
        values = words.to(FLOAT, bitcast=True)
    return values


@triton.jit
def encode(values: tl.tensor, FLOAT: tl.constexpr, WORD: tl.constexpr) -> tl.tensor:
    """Return the nearest words, ties to even."""
    if FLOAT.is_bf16() and INTERPRETED:  # The interpreter's own cast rounds otherwise.
        words = _upper_half(values, 0x7FFF + ((values.to(tl.int32, bitcast=True) >> 16) & 1))
    else:
        words = values.to(FLOAT).to(WORD, bitcast=True)
    return words


@triton.jit
def encode_randomly(values: tl.tensor, numbers: tl.tensor, FLOAT: tl.constexpr) -> tl.tensor:
    """Return 16-bit words, rounded by these draws as `rounding.round_randomly` would round them."""
    if FLOAT.is_bf16():
        words = _upper_half(values, numbers ^ 0xFFFF)
    else:
        bits = values.to(tl.int32, bitcast=True)
        spacing = tl.minimum(tl.maximum(bits & 0x7F800000, 113 << 23), 142 << 23) - (10 << 23)
        units = tl.abs(values) * ((254 << 23) - spacing).to(tl.float32, bitcast=True)
        below = tl.floor(units)
        up = (numbers.to(tl.float32) + 0.5) * (1 / 65536) < units - below
        size = tl.where(up, below + 1, below) * spacing.to(tl.float32, bitcast=True)
        sign = ((bits >> 31) << 15).to(tl.int16)
        words = size.to(tl.float16).to(tl.int16, bitcast=True) | sign
    return words


@triton.jit
def _upper_half(values: tl.tensor, carry: tl.tensor) -> tl.tensor:
    bits = (values.to(tl.int32, bitcast=True) + carry) >> 16
    # A GPU's NaN has every bit set, and would carry over into a zero.
    return tl.where(values == values, bits, 0x7FC0).to(tl.int16)
