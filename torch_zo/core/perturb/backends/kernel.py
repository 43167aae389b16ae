"""The fused CPU pass: undo, noise, add, log and rounding, one cache-sized block at a time.

A chunk's undo log is one bit for each element, set where subtraction misses the old word,
followed by the differences of those words. 16-bit differences take one byte, or `_ESCAPE` and
two more. A log as long as its chunk is a plain copy instead.
"""

from typing import Any

import numpy as np
from numba import carray, njit, prange

from ....directions.noise import GOLDEN, MULTIPLIERS
from .compiling import cached
from .intrinsics import add, add_logged, add_rounded, decode, encode, pointer, take_back

Array = Any
_BLOCK = 2048
_ESCAPE = -128
_GOLDEN, _FIRST, _SECOND = (np.uint64(k) for k in (GOLDEN, *MULTIPLIERS))
_MASKS = np.empty(0, np.uint64)
_compiled = cached(nogil=True, error_model="numpy")
_inlined = njit(inline="always")


@_inlined
def _fold(key: Any, index: int) -> Any:
    z = np.uint64(key) + np.uint64(index + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@_inlined
def _signs(key: Any, index: int) -> Any:
    """Return the sign bits of elements index..index+64; a shard need not start on a word."""
    word, skip = _fold(key, index >> 6), np.uint64(index & 63)
    if skip:
        word = (word >> skip) | (_fold(key, (index >> 6) + 1) << (np.uint64(64) - skip))
    return word


@_inlined
def _draws(key: Any, start: int, count: int, words: Array) -> Array:
    """Return the 16-bit numbers of elements start..start+count, for a count divisible by 4."""
    for w in range(count // 4 + 1):
        words[w] = _fold(key, start // 4 + w)
    return words.view(np.uint16)[start % 4 :]


@_compiled
def _fill(out: Array, like: Array, shift: Any, number: int, start: int, memo: Any) -> None:
    """Write a block's displacement to `out`; an empty table means signs.

    `memo` keeps the latest table lookups, since an undo and the next add often share them.
    """
    (keys, sizes, table), (words, entries, latest) = shift, memo
    for i in range(len(out)):
        out[i] = 0
    for j in range(len(keys)):
        key, size = _fold(keys[j], number), sizes[number, j]
        if size != 0 and len(table):
            name = key, np.uint64(start), np.uint64(table.ctypes.data)
            if (latest[0], latest[1], latest[2]) != name:
                latest[0], latest[1], latest[2] = name
                _draws(key, start, len(out), words)
                for w in range(len(out) // 4 + 1):
                    for part in range(4):
                        index = (words[w] >> np.uint64(16 * part)) & np.uint64(0xFFFF)
                        entries[4 * w + part] = table[index]
            shifted = entries[start % 4 :]
            for i in range(len(out)):
                out[i] += size * shifted[i]
        elif size != 0:
            bits = out.view(like.dtype)
            for at in range(0, len(out), 64):
                add(bits, at, _signs(key, start + at), size)


@_inlined
def _lone_signs(shift: Any, number: int) -> Any:
    """Return (key, size) if the displacement is a single term of signs, and size 0 otherwise."""
    keys, sizes, table = shift
    if len(keys) == 1 and not len(table):
        return _fold(keys[0], number), sizes[number, 0]
    return np.uint64(0), sizes.dtype.type(0)


@_compiled
def _shrink(errors: Array, count: int, log: Array, used: int) -> int:
    for i in range(count):
        error = np.int16(errors[i])
        log[np.uint64(used)] = error
        used += 1
        if not _ESCAPE < error < -_ESCAPE:
            log[used - 1], log[used], log[used + 1] = _ESCAPE, error, error >> 8
            used += 2
    return used


@_compiled
def _grow(log: Array, errors: Array) -> None:
    used = count = 0
    while used < len(log):
        error = np.int64(log[np.uint64(used)])
        used += 1
        if error == _ESCAPE:
            error = np.int64(np.uint8(log[used])) | np.int64(log[used + 1]) << 8
            used += 2
        errors[np.uint64(count)] = error
        count += 1


@_compiled
def _groups(
    x: Array, wide: Array, number: int, start: int, work: Any, old: Any, new: Any, active: Any
) -> int:
    """Make one pass over whole groups of 64, and return the count of new errors.

    `old` and `new` are (masks, errors). `wide` has the integer type of the floats that the
    arithmetic uses.
    """
    undo, shift, logged, keeps, rounding = work
    (old_masks, old_errors), (masks, errors), (undoing, adding) = old, new, active
    keep, rounded = keeps[number], x.itemsize == 2 and rounding[1]
    plain = keep == 1 and not rounded
    (old_key, old_size), (key, size) = _lone_signs(undo, number), _lone_signs(shift, number)
    words, deltas = np.empty(_BLOCK // 4 + 1, np.uint64), np.empty(_BLOCK, keeps.dtype)
    memo = words, np.empty(_BLOCK + 4, np.float32), np.zeros(3, np.uint64)
    read = used = 0
    if undoing and adding and plain and old_size != 0 and size != 0:
        # The usual step: everything happens while a group is in registers.
        for at in range(0, len(x), 64):
            signs = _signs(old_key, start + at)
            read = take_back(x, at, signs, old_size, old_errors, read, old_masks[at >> 6])
            signs = signs if key == old_key else _signs(key, start + at)
            if logged:
                masks[at >> 6], used = add_logged(x, at, signs, size, errors, used)
            else:
                add(x, at, signs, size)
        return used
    for base in range(0, len(x), _BLOCK):
        stop = min(base + _BLOCK, len(x))
        delta = deltas[: stop - base]
        if undoing and old_size != 0:
            for at in range(base, stop, 64):
                signs = _signs(old_key, start + at)
                read = take_back(x, at, signs, old_size, old_errors, read, old_masks[at >> 6])
        elif undoing:
            _fill(delta, wide, undo, number, start + base, memo)
            for at in range(base, stop, 64):
                read = take_back(x, at, delta, at - base, old_errors, read, old_masks[at >> 6])
        if adding and plain and size != 0:
            for at in range(base, stop, 64):
                signs = _signs(key, start + at)
                if logged:
                    masks[at >> 6], used = add_logged(x, at, signs, size, errors, used)
                else:
                    add(x, at, signs, size)
        elif adding and rounded and size != 0:
            draws = _draws(_fold(rounding[0], number), start + base, stop - base, words)
            for at in range(base, stop, 64):
                add_rounded(x, at, _signs(key, start + at), size, keep, draws, at - base)
        elif adding:
            _fill(delta, wide, shift, number, start + base, memo)
            block = x[base:stop]
            if logged:
                for at in range(base, stop, 64):
                    masks[at >> 6], used = add_logged(x, at, delta, at - base, errors, used)
            elif rounded:
                draws = _draws(_fold(rounding[0], number), start + base, stop - base, words)
                for at in range(base, stop, 64):
                    add_rounded(x, at, delta, at - base, keep, draws, at - base)
            else:
                for i in range(len(block)):
                    block[i] = encode(decode(block[i]) * keep + delta[i], x)
    return used


@_compiled
def _chunk(row: Array, likes: Any, work: Any, old_log: Array, log: Array) -> int:
    """Run one pass over one chunk, and return the length of its new log."""
    (like, wide), (undo, shift, logged, keeps, rounding) = likes, work
    address, length, number, start = row[0], row[1], row[2], row[3]
    weights = carray(pointer(address, like), length)
    undoing, adding = undo[1][number].any(), shift[1][number].any() or keeps[number] != 1
    if undoing and len(old_log) == weights.nbytes:
        _copy(carray(pointer(old_log.ctypes.data, like), length), weights)
        undoing = False
    if not (undoing or adding):
        return 0
    groups = (length + 63) // 64
    x, head = weights, 8 * groups
    if length % 64:  # Pad to whole groups; what happens to the padding is thrown away.
        x = np.zeros(64 * groups, like.dtype)
        _copy(weights, x)
    old = carray(pointer(old_log.ctypes.data, _MASKS), groups), _errors(old_log, head, like, length)
    new = carray(pointer(log.ctypes.data, _MASKS), groups), _errors(log, head, like, length)
    if like.itemsize == 2:
        old, new = (
            (old[0], np.empty(len(x) + 64, like.dtype)),
            (new[0], np.empty(len(x) + 64, like.dtype)),
        )
        if undoing:
            _grow(old_log[head:].view(np.int8), old[1])
    count = _groups(x, wide, number, start, work, old, new, (undoing, adding))
    if length % 64:
        _copy(x[:length], weights)
    if not (logged and adding):
        return 0
    used = head + count * like.itemsize
    if like.itemsize == 2:
        used = _shrink(new[1], count, log.view(np.int8), head)
    if used < weights.nbytes:
        return used
    # The log outgrew the chunk: rebuild the old weights from it and keep those instead.
    x, back = x.copy(), (shift, shift, logged, keeps, rounding)
    _groups(x, wide, number, start, back, new, new, (adding, not adding))
    _copy(x[:length], carray(pointer(log.ctypes.data, like), length))
    return weights.nbytes


@_inlined
def _errors(log: Array, head: int, like: Array, length: int) -> Array:
    return carray(pointer(log.ctypes.data + head, like), length)


@_inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@_compiled
def _lane(rows: Array, likes: Any, work: Any, logs: Any, lane: int, lanes: int) -> None:
    slots, lengths, scratch = logs
    for c in range(lane, len(rows), lanes):
        slot = slots[rows[c, 4] :]
        lengths[c] = _chunk(rows[c], likes, work, slot[: lengths[c]], scratch[lane])
        _copy(scratch[lane, : lengths[c]], slot)


@cached(nogil=True, parallel=True)
def run_parallel(rows: Array, likes: Any, work: Any, logs: Any, lanes: int) -> None:
    """Run one pass. A row is a chunk: (address, length, parameter, first index, log slot)."""
    like, wide = likes
    undo_keys, undo_sizes, undo_table = work[0]
    keys, sizes, table = work[1]
    logged, keeps = work[2], work[3]
    key, rounded = work[4]
    slots, lengths, scratch = logs
    # A parallel region cannot capture nested tuples, so they are rebuilt inside it.
    for lane in prange(lanes):
        undo, shift = (undo_keys, undo_sizes, undo_table), (keys, sizes, table)
        parts = undo, shift, logged, keeps, (key, rounded)
        _lane(rows, (like, wide), parts, (slots, lengths, scratch), np.int64(lane), lanes)


def run_serial(rows: Array, likes: Any, work: Any, logs: Any, lanes: int) -> None:
    """Do as `run_parallel` does, but without numba's thread pool, which does not survive a fork."""
    _lane(rows, likes, work, logs, 0, 1)
