"""The fused GPU pass: undo, noise, add, log and rounding, while a block is in registers.

A block's log is one bit for each element, set where subtraction misses the old word, and those
old words in a slot of a pool. A block whose slot is too small takes another from the pool's end.
If there is none, it stays at the origin, and the host sees from the count that it must make room.

A block is a tile of (runs, run, threads). A run is a few consecutive elements, which take one load
and one hash, and neighbouring threads hold neighbouring runs. A thread holds 32 elements in all, so
one word has its bits of the log, and threads share only their counts.

Triton lays a tile out to suit the loads and stores that it meets, by rules that vary between
versions, and moving it between threads is slow. So scattered words are loaded and stored flat, and
whole blocks in two axes. Each of those leaves every element with its thread.

A dtype compiles in four forms, logged or not and with tables or not, so that each needs fewer
registers. All else that changes between passes comes in one array of 64-bit numbers: a header, the
keys of the terms to add, and a row for each tensor followed by its terms' sizes.
"""

import triton
import triton.language as tl

from .gpu_words import HELD, decode, displacement, draws, encode, encode_randomly, fold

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
    slot = slots + SLOT * block
    flags = masks + block * (BLOCK // HELD) + tl.arange(0, BLOCK // HELD)
    offset, capacity = tl.load(slot + OFFSET), tl.load(slot + CAPACITY)
    away, changes = tl.load(slot + AWAY) != 0, tl.load(row + CHANGES) != 0
    fits = changes
    if away | changes:
        number, start = tl.load(row + NUMBER), tl.load(row + START)
        first = start - start % HELD + (block - tl.load(row + FIRST_BLOCK)) * BLOCK
        saved = tl.load(flags, away, 0)
        words, inside = _read(row, first - start, WORD, BLOCK)
        if away:
            values = decode(words, FLOAT)
            key, size = fold(tl.load(numbers + UNDO_KEY), number), _real(row + UNDO_SIZE, values)
            tabled = tl.load(numbers + UNDO_TABLED) != 0 if TABLES else False
            values -= displacement(key, size, undo_table, tabled, first, words)
            words = _repaired(encode(values, FLOAT, WORD), saved, pool + offset)
        if changes:
            values = decode(words, FLOAT)
            tabled = tl.load(numbers + TABLED) != 0 if TABLES else False
            if LOGGED:
                key, size = fold(tl.load(numbers + KEYS), number), _real(row + SIZES, values)
                delta = displacement(key, size, table, tabled, first, words)
                moved = encode(values + delta, FLOAT, WORD)
                bits = _bits(encode(decode(moved, FLOAT) - delta, FLOAT, WORD) != words) & inside
                count = tl.sum(_ones(bits), 0).to(tl.int64)
                if count > capacity:  # The next probes will miss about as many.
                    capacity = tl.minimum(count + count // 8 + 16, tl.sum(_ones(inside), 0))
                    offset = tl.atomic_add(numbers + USED, capacity, sem="relaxed")
                fits = offset + capacity <= tl.load(numbers + ROOM)
                tl.debug_barrier()  # Every thread has read the old log.
                if fits:
                    tl.store(flags, bits)
                    places, wanted = _saved(bits, pool + offset)
                    tl.store(places, tl.ravel(words), wanted)
                    words = moved
            else:
                delta = _sum(numbers, row, table, tabled, first, values)
                values = values * _real(row + KEEP, values) + delta
                if WORD.is_int16() and tl.load(numbers + ROUNDED) != 0:
                    key = fold(tl.load(numbers + ROUNDING), number)
                    words = encode_randomly(values, draws(key, first, words), FLOAT)
                else:
                    words = encode(values, FLOAT, WORD)
        _write(row, first - start, words)
    tl.debug_barrier()
    tl.store(slot + OFFSET, offset if LOGGED else 0)
    tl.store(slot + CAPACITY, capacity if LOGGED else 0)
    tl.store(slot + AWAY, fits.to(tl.int64) if LOGGED else 0)


@triton.jit
def _read(row: tl.tensor, first: tl.tensor, WORD: tl.constexpr, BLOCK: tl.constexpr) -> tuple:
    """Return a block's words, and for each thread the bits of those that the tensor has."""
    RUN: tl.constexpr = 8 if WORD.is_int16() else 4
    THREADS: tl.constexpr = BLOCK // HELD
    words = tl.zeros((HELD // RUN, RUN, THREADS), WORD)
    if _is_whole(row, first, words):
        runs = tl.load(_stretch(row, first, words))
        words = tl.permute(tl.reshape(runs, (HELD // RUN, THREADS, RUN)), (0, 2, 1))
        inside = tl.full((THREADS,), -1, tl.int32)
    else:
        inside = tl.zeros((THREADS,), tl.int32)
        bit, count, order = tl.zeros((), tl.int32), _count(row, first, words), _order(words)
        while bit < count:
            places, held = _places(row, first, bit, words)
            words = tl.where(order == bit, tl.load(places, held, 0)[None, None, :], words)
            inside |= held.to(tl.int32) << bit
            bit += 1
    return words, inside


@triton.jit
def _write(row: tl.tensor, first: tl.tensor, words: tl.tensor) -> None:
    if _is_whole(row, first, words):
        places = _stretch(row, first, words)
        tl.store(places, tl.reshape(tl.permute(words, (0, 2, 1)), places.shape))
    else:
        bit, count, order = tl.zeros((), tl.int32), _count(row, first, words), _order(words)
        while bit < count:
            places, held = _places(row, first, bit, words)
            own = tl.sum(tl.sum(tl.where(order == bit, words, 0), 0), 0)
            tl.store(places, own.to(words.dtype), held)
            bit += 1


@triton.jit
def _count(row: tl.tensor, first: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Return how many elements a thread holds in the runs that start before the tensor's end."""
    runs = tl.cdiv(tl.load(row + COUNT) - first, like.shape[1] * like.shape[2])
    return tl.minimum(runs * like.shape[1], HELD).to(tl.int32)


@triton.jit
def _order(like: tl.tensor) -> tl.tensor:
    """Number each thread's elements."""
    runs = like.shape[1] * tl.arange(0, like.shape[0])[:, None, None]
    return runs + tl.arange(0, like.shape[1])[None, :, None]


@triton.jit
def _bits(chosen: tl.tensor) -> tl.tensor:
    """Return for each thread a word with the bits of its chosen elements set."""
    return tl.sum(tl.sum(chosen.to(tl.int32) << _order(chosen), 0), 0)


@triton.jit
def _is_whole(row: tl.tensor, first: tl.tensor, like: tl.tensor) -> tl.tensor:
    """True if the block is one aligned stretch of memory, which moves 16 bytes at a time."""
    aligned = (tl.load(row + ADDRESS) + first * (like.dtype.primitive_bitwidth // 8)) % 16 == 0
    within = (first >= 0) & (first + like.numel <= tl.load(row + COUNT))
    return aligned & within & (tl.load(row + AXES + 1) == 0)


@triton.jit
def _stretch(row: tl.tensor, first: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Return a whole block's addresses, with a row for one run of each thread."""
    LENGTH: tl.constexpr = like.shape[1] * like.shape[2]
    start = tl.load(row + ADDRESS).to(tl.pointer_type(like.dtype)) + first
    places = start + LENGTH * tl.arange(0, like.shape[0])[:, None] + tl.arange(0, LENGTH)[None, :]
    return tl.multiple_of(places, (16, 16))


@triton.jit
def _places(row: tl.tensor, first: tl.tensor, bit: tl.tensor, like: tl.tensor) -> tuple:
    """Return the address of one element of each thread, and which of them the tensor has."""
    RUN: tl.constexpr = like.shape[1]
    THREADS: tl.constexpr = like.shape[2]
    index = first + bit + RUN * (bit // RUN * (THREADS - 1) + tl.arange(0, THREADS))
    held = (index >= 0) & (index < tl.load(row + COUNT))
    middle, inner = tl.load(row + AXES), tl.load(row + AXES + 1)
    if inner != 0:  # It is not contiguous.
        outer = index // inner
        index = outer // middle * tl.load(row + AXES + 2) + index % inner * tl.load(row + AXES + 4)
        index += outer % middle * tl.load(row + AXES + 3)
    return tl.load(row + ADDRESS).to(tl.pointer_type(like.dtype)) + index, held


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
            total += displacement(key, size, table, tabled, first, like)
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
    counts, wanted = _ones(bits), bits[None, :] & (1 << tl.arange(0, HELD))[:, None] != 0
    earlier = (tl.cumsum(counts, 0) - counts)[None, :]
    steps = tl.where(tl.arange(0, HELD)[:, None] == 0, earlier, 0) + wanted.to(tl.int32)
    return slot - 1 + tl.ravel(tl.cumsum(steps, 0).to(tl.uint32)), tl.ravel(wanted)


@triton.jit
def _repaired(words: tl.tensor, bits: tl.tensor, slot: tl.tensor) -> tl.tensor:
    places, wanted = _saved(bits, slot)
    return tl.reshape(tl.load(places, wanted, tl.ravel(words)), words.shape)
