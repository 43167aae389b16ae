"""The fused GPU pass: undo, noise, add, log and rounding, while a block is in registers.

A block's log is one bit for each element, set where subtraction misses the old word, and those
old words in a slot of a pool. A block whose slot is too small takes another from the pool's end.
If there is none, it stays at the origin, and the host sees from the count that it must make room.

All that changes between passes comes in one array of 64-bit numbers, so a dtype compiles once:
a header, the keys of the terms to add, and a row for each tensor followed by its terms' sizes.
"""

import triton
import triton.language as tl

from .gpu_words import decode, displacement, draws, encode, encode_randomly, fold

# The header. USED counts the pool's words that are taken, and ROOM all of them.
USED, ROOM, TERMS, TABLED, LOGGED, ROUNDED, ROUNDING, UNDO_KEY, UNDO_TABLED, KEYS = (
    tl.constexpr(i) for i in range(10)
)
# A row. AXES is the lengths of the two inner axes, and then three strides.
ADDRESS, COUNT, NUMBER, START, FIRST_BLOCK, CHANGES, KEEP, UNDO_SIZE, AXES = (
    tl.constexpr(i) for i in range(9)
)
SIZES = tl.constexpr(AXES.value + 5)
# What a block remembers. It is AWAY while it stands at a logged probe.
OFFSET, CAPACITY, AWAY, SLOT = (tl.constexpr(i) for i in range(4))


@triton.jit(do_not_specialize=["earlier"])
def run_pass(
    numbers: tl.tensor,
    owners: tl.tensor,
    slots: tl.tensor,
    masks: tl.tensor,
    pool: tl.tensor,
    undo_table: tl.tensor,
    table: tl.tensor,
    earlier: tl.tensor,
    FLOAT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Process one block of the tensor `owners[block]`.

    Other launches have taken the `earlier` blocks.
    """
    WORD: tl.constexpr = pool.dtype.element_ty
    block, terms = tl.program_id(0).to(tl.int64) + earlier, tl.load(numbers + TERMS)
    row = numbers + KEYS + terms + tl.load(owners + block) * (SIZES + terms)
    slot, flags = slots + SLOT * block, masks + block * (BLOCK // 32)
    offset, capacity = tl.load(slot + OFFSET), tl.load(slot + CAPACITY)
    away, changes = tl.load(slot + AWAY) != 0, tl.load(row + CHANGES) != 0
    logged, fits = tl.load(numbers + LOGGED) != 0, changes
    if away | changes:
        number, start = tl.load(row + NUMBER), tl.load(row + START)
        first = start - start % 4 + (block - tl.load(row + FIRST_BLOCK)) * BLOCK
        places, inside = _places(row, first - start, WORD, BLOCK)
        words = tl.load(places, inside, 0)
        if away:
            values = decode(words, FLOAT)
            key, size = fold(tl.load(numbers + UNDO_KEY), number), _real(row + UNDO_SIZE, values)
            tabled = tl.load(numbers + UNDO_TABLED) != 0
            values -= displacement(key, size, undo_table, tabled, first, BLOCK)
            words = _repaired(encode(values, FLOAT, WORD), flags, pool + offset, BLOCK)
        if changes:
            values = decode(words, FLOAT)
            delta = _sum(numbers, row, table, number, first, values, BLOCK)
            values = values * _real(row + KEEP, values) + delta
            moved = encode(values, FLOAT, WORD)
            if WORD.is_int16():  # noqa: SIM102 (this test is made as it compiles, the next as it runs)
                if tl.load(numbers + ROUNDED) != 0:
                    key = fold(tl.load(numbers + ROUNDING), number)
                    moved = encode_randomly(values, draws(key, first, BLOCK), FLOAT)
            if logged:
                missed = inside & (encode(decode(moved, FLOAT) - delta, FLOAT, WORD) != words)
                count = tl.sum(missed.to(tl.int32), 0).to(tl.int64)
                if count > capacity:  # The next probes will miss about as many.
                    capacity = tl.minimum(count + count // 8 + 16, tl.sum(inside.to(tl.int32), 0))
                    offset = tl.atomic_add(numbers + USED, capacity)
                fits = offset + capacity <= tl.load(numbers + ROOM)
                tl.debug_barrier()  # Every thread has read the old log.
                if fits:
                    _log(words, missed, flags, pool + offset, BLOCK)
            words = tl.where(fits, moved, words)
        tl.store(places, words, inside)
    tl.debug_barrier()
    tl.store(slot + OFFSET, tl.where(logged, offset, 0))
    tl.store(slot + CAPACITY, tl.where(logged, capacity, 0))
    tl.store(slot + AWAY, (logged & fits).to(tl.int64))


@triton.jit
def _places(row: tl.tensor, first: tl.tensor, WORD: tl.constexpr, BLOCK: tl.constexpr) -> tuple:
    """Return the addresses of a block's elements, and which of them the tensor has."""
    index = first + tl.arange(0, BLOCK)
    inside = (index >= 0) & (index < tl.load(row + COUNT))
    middle, inner = tl.load(row + AXES), tl.load(row + AXES + 1)
    if inner != 0:  # It is not contiguous.
        outer = index // inner
        index = outer // middle * tl.load(row + AXES + 2) + index % inner * tl.load(row + AXES + 4)
        index += outer % middle * tl.load(row + AXES + 3)
    return tl.load(row + ADDRESS).to(tl.pointer_type(WORD)) + index, inside


@triton.jit
def _real(place: tl.tensor, like: tl.tensor) -> tl.tensor:
    return tl.load(place).to(tl.float64, bitcast=True).to(like.dtype)


@triton.jit
def _sum(
    numbers: tl.tensor,
    row: tl.tensor,
    table: tl.tensor,
    number: tl.tensor,
    first: tl.tensor,
    like: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Sum the terms to add. The sum starts from −0, which changes no number and no sign."""
    total = tl.full((BLOCK,), -(1 << 31), tl.int32).to(tl.float32, bitcast=True).to(like.dtype)
    terms, tabled = tl.load(numbers + TERMS), tl.load(numbers + TABLED) != 0
    term = tl.zeros((), tl.int64)
    while term < terms:
        if tl.load(row + SIZES + term) << 1 != 0:
            key, size = (
                fold(tl.load(numbers + KEYS + term), number),
                _real(row + SIZES + term, like),
            )
            total += displacement(key, size, table, tabled, first, BLOCK)
        term += 1
    return total


@triton.jit
def _log(
    words: tl.tensor, missed: tl.tensor, flags: tl.tensor, saved: tl.tensor, BLOCK: tl.constexpr
) -> None:
    ones = missed.to(tl.int32)
    packed = tl.sum(tl.reshape(ones, (BLOCK // 32, 32)) << tl.arange(0, 32)[None, :], 1)
    tl.store(flags + tl.arange(0, BLOCK // 32), packed)
    tl.store(saved + (tl.cumsum(ones, 0) - 1), words, missed)


@triton.jit
def _repaired(
    words: tl.tensor, flags: tl.tensor, saved: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    lane = tl.arange(0, BLOCK)
    ones = (tl.load(flags + (lane >> 5)) >> (lane & 31)) & 1
    return tl.where(ones != 0, tl.load(saved + (tl.cumsum(ones, 0) - 1), ones != 0, 0), words)
