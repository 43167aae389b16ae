"""The fused GPU pass: undo, noise, add, log and rounding, while a block is in registers.

A block's log is one bit for each element, set where subtraction misses the old word, and those
old words in a slot of a pool. A block whose slot is too small takes another from the pool's end.
If there is none, it stays at the origin, and the host sees from the count that it must make room.

A block is a tile of (RUN, threads): each thread holds a run of consecutive elements. So one hash
gives all its signs, one word holds all its bits of the log, and threads share only their counts.

A dtype compiles in four forms, logged or not and with tables or not, so that each needs fewer
registers. All else that changes between passes comes in one array of 64-bit numbers: a header, the
keys of the terms to add, and a row for each tensor followed by its terms' sizes.
"""

import triton
import triton.language as tl

from .gpu_words import RUN, decode, displacement, draws, encode, encode_randomly, fold

# The header. USED counts the pool's words that are taken, and ROOM all of them.
USED, ROOM, TERMS, TABLED, ROUNDED, ROUNDING, UNDO_KEY, UNDO_TABLED, KEYS = (
    tl.constexpr(i) for i in range(9)
)
# A row. AXES is the lengths of the two inner axes, and then three strides.
ADDRESS, COUNT, NUMBER, START, FIRST_BLOCK, CHANGES, KEEP, UNDO_SIZE, AXES = (
    tl.constexpr(i) for i in range(9)
)
SIZES = tl.constexpr(AXES.value + 5)
# What a block remembers. It is AWAY while it stands at a logged probe.
OFFSET, CAPACITY, AWAY, SLOT = (tl.constexpr(i) for i in range(4))
# A block that is not whole moves this many elements of each run at a time, to spare registers.
_PART = tl.constexpr(4)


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
    LOGGED: tl.constexpr,
    TABLES: tl.constexpr,
) -> None:
    """Process one block of the tensor `owners[block]`.

    Other launches have taken the `earlier` blocks.
    """
    WORD: tl.constexpr = pool.dtype.element_ty
    block, terms = tl.program_id(0).to(tl.int64) + earlier, tl.load(numbers + TERMS)
    row = numbers + KEYS + terms + tl.load(owners + block) * (SIZES + terms)
    slot, flags = slots + SLOT * block, masks + block * (BLOCK // RUN) + tl.arange(0, BLOCK // RUN)
    offset, capacity = tl.load(slot + OFFSET), tl.load(slot + CAPACITY)
    away, changes = tl.load(slot + AWAY) != 0, tl.load(row + CHANGES) != 0
    fits = changes
    if away | changes:
        number, start = tl.load(row + NUMBER), tl.load(row + START)
        first = start - start % RUN + (block - tl.load(row + FIRST_BLOCK)) * BLOCK
        words = _read(row, first - start, WORD, BLOCK)
        if away:
            values = decode(words, FLOAT)
            key, size = fold(tl.load(numbers + UNDO_KEY), number), _real(row + UNDO_SIZE, values)
            tabled = tl.load(numbers + UNDO_TABLED) != 0 if TABLES else False
            values -= displacement(key, size, undo_table, tabled, first, BLOCK)
            words = _repaired(encode(values, FLOAT, WORD), tl.load(flags), pool + offset)
        if changes:
            values = decode(words, FLOAT)
            tabled = tl.load(numbers + TABLED) != 0 if TABLES else False
            delta = _sum(numbers, row, table, tabled, first, values, BLOCK)
            values = values * _real(row + KEEP, values) + delta
            moved = encode(values, FLOAT, WORD)
            if LOGGED:
                missed = encode(decode(moved, FLOAT) - delta, FLOAT, WORD) != words
                inside = _inside(row, first - start, BLOCK)
                bits = tl.sum(missed.to(tl.int32) << tl.arange(0, RUN)[:, None], 0) & inside
                count = tl.sum(_ones(bits), 0).to(tl.int64)
                if count > capacity:  # The next probes will miss about as many.
                    capacity = tl.minimum(count + count // 8 + 16, tl.sum(_ones(inside), 0))
                    offset = tl.atomic_add(numbers + USED, capacity, sem="relaxed")
                fits = offset + capacity <= tl.load(numbers + ROOM)
                tl.debug_barrier()  # Every thread has read the old log.
                if fits:
                    tl.store(flags, bits)
                    places, wanted = _saved(bits, pool + offset)
                    tl.store(places, words, wanted)
                    words = moved
            else:
                words = moved
                if WORD.is_int16():  # noqa: SIM102 (this test is made as it compiles)
                    if tl.load(numbers + ROUNDED) != 0:
                        key = fold(tl.load(numbers + ROUNDING), number)
                        words = encode_randomly(values, draws(key, first, BLOCK), FLOAT)
        _write(row, first - start, words, BLOCK)
    tl.debug_barrier()
    tl.store(slot + OFFSET, offset if LOGGED else 0)
    tl.store(slot + CAPACITY, capacity if LOGGED else 0)
    tl.store(slot + AWAY, fits.to(tl.int64) if LOGGED else 0)


@triton.jit
def _read(row: tl.tensor, first: tl.tensor, WORD: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    """Return a block's words, with zeros beyond the tensor's ends."""
    THREADS: tl.constexpr = BLOCK // RUN
    if _is_whole(row, first, WORD, BLOCK):
        words = tl.trans(tl.reshape(tl.load(_stretch(row, first, WORD, BLOCK)), (THREADS, RUN)))
    else:
        parts = tl.zeros((RUN // _PART, _PART, THREADS), WORD)
        for part in range(RUN // _PART):
            places, held = _places(row, first + part * _PART, WORD, THREADS)
            chosen = tl.arange(0, RUN // _PART)[:, None, None] == part
            parts = tl.where(chosen, tl.load(places, held, 0)[None, :, :], parts)
        words = tl.reshape(parts, (RUN, THREADS))
    return words


@triton.jit
def _write(row: tl.tensor, first: tl.tensor, words: tl.tensor, BLOCK: tl.constexpr) -> None:
    if _is_whole(row, first, words.dtype, BLOCK):
        tl.store(_stretch(row, first, words.dtype, BLOCK), tl.reshape(tl.trans(words), (BLOCK,)))
    else:
        parts = tl.reshape(words, (RUN // _PART, _PART, BLOCK // RUN))
        for part in range(RUN // _PART):
            places, held = _places(row, first + part * _PART, words.dtype, BLOCK // RUN)
            chosen = tl.arange(0, RUN // _PART)[:, None, None] == part
            tl.store(places, tl.sum(tl.where(chosen, parts, 0), 0).to(words.dtype), held)


@triton.jit
def _inside(row: tl.tensor, first: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Return for each run a word with a bit set for each element that the tensor has."""
    runs = first + RUN * tl.arange(0, BLOCK // RUN)
    before = tl.minimum(tl.maximum(-runs, 0), RUN)
    until = tl.minimum(tl.maximum(tl.load(row + COUNT) - runs, 0), RUN)
    return ((1 << until) - (1 << before)).to(tl.int32)


@triton.jit
def _is_whole(
    row: tl.tensor, first: tl.tensor, WORD: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    """True if the block is one aligned stretch of memory, which moves 16 bytes at a time."""
    aligned = (tl.load(row + ADDRESS) + first * (WORD.primitive_bitwidth // 8)) % 16 == 0
    within = (first >= 0) & (first + BLOCK <= tl.load(row + COUNT))
    return aligned & within & (tl.load(row + AXES + 1) == 0)


@triton.jit
def _stretch(
    row: tl.tensor, first: tl.tensor, WORD: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    start = tl.load(row + ADDRESS).to(tl.pointer_type(WORD)) + first
    return tl.multiple_of(start + tl.arange(0, BLOCK), 16)


@triton.jit
def _places(row: tl.tensor, first: tl.tensor, WORD: tl.constexpr, THREADS: tl.constexpr) -> tuple:
    """Return the addresses of one part of each run, and which of them the tensor has."""
    index = first + tl.arange(0, _PART)[:, None] + RUN * tl.arange(0, THREADS)[None, :]
    held = (index >= 0) & (index < tl.load(row + COUNT))
    middle, inner = tl.load(row + AXES), tl.load(row + AXES + 1)
    if inner != 0:  # It is not contiguous.
        outer = index // inner
        index = outer // middle * tl.load(row + AXES + 2) + index % inner * tl.load(row + AXES + 4)
        index += outer % middle * tl.load(row + AXES + 3)
    return tl.load(row + ADDRESS).to(tl.pointer_type(WORD)) + index, held


@triton.jit
def _real(place: tl.tensor, like: tl.tensor) -> tl.tensor:
    return tl.load(place).to(tl.float64, bitcast=True).to(like.dtype)


@triton.jit
def _sum(
    numbers: tl.tensor,
    row: tl.tensor,
    table: tl.tensor,
    tabled: tl.tensor,
    first: tl.tensor,
    like: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Sum the terms to add. The sum starts from −0, which changes no number and no sign."""
    total = tl.full(like.shape, -(1 << 31), tl.int32).to(tl.float32, bitcast=True).to(like.dtype)
    terms, number = tl.load(numbers + TERMS), tl.load(row + NUMBER)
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
def _ones(bits: tl.tensor) -> tl.tensor:
    """Count each word's set bits. Compilers make one instruction of this."""
    x = bits.to(tl.uint32, bitcast=True)
    x -= (x >> 1) & 0x55555555
    x = (x & 0x33333333) + ((x >> 2) & 0x33333333)
    return ((((x + (x >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24).to(tl.int32)


@triton.jit
def _saved(bits: tl.tensor, slot: tl.tensor) -> tuple:
    """Return where in the slot each element's old word lies, and which elements have one."""
    counts, wanted = _ones(bits), bits[None, :] & (1 << tl.arange(0, RUN))[:, None] != 0
    earlier = (tl.cumsum(counts, 0) - counts)[None, :]
    steps = tl.where(tl.arange(0, RUN)[:, None] == 0, earlier, 0) + wanted.to(tl.int32)
    return slot - 1 + tl.cumsum(steps, 0).to(tl.uint32), wanted


@triton.jit
def _repaired(words: tl.tensor, bits: tl.tensor, slot: tl.tensor) -> tl.tensor:
    places, wanted = _saved(bits, slot)
    return tl.load(places, wanted, words)
