"""The fused CPU pass: undo, noise, add, log and rounding, one cache-sized block at a time.

A chunk's undo log is a byte stream. Each entry starts with `gap << 2 | code`, where gap counts
the untouched elements before it. Codes 0 and 1 correct the stored word by +1 and −1, code 2 by
the signed byte that follows, and after code 3 follows the word itself. The byte `_SKIP` passes
over 63 elements. A log as long as its chunk is a plain copy instead.
"""

from typing import Any

import numpy as np
from numba import carray, njit, prange

from .intrinsics import add_signs, decode, differing, encode, lowest_bit, pointer
from .noise import GOLDEN, MULTIPLIERS

Array = Any
_BLOCK = 2048
_SKIP = 255
_GOLDEN, _FIRST, _SECOND = (np.uint64(k) for k in (GOLDEN, *MULTIPLIERS))
_compiled = njit(cache=True, nogil=True, error_model="numpy")
_inlined = njit(inline="always")


@_inlined
def _fold(key: Any, index: int) -> Any:
    z = np.uint64(key) + np.uint64(index + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@_compiled
def _add_noise(out: Array, key: Any, start: int, size: Any, table: Array, words: Array) -> None:
    """out[i] += size · noise(key, start + i); an empty table means signs."""
    count = len(out)
    if len(table):
        for w in range((start % 4 + count + 3) // 4):
            words[w] = _fold(key, start // 4 + w)
        indices = words.view(np.uint16)[start % 4 :]
        for i in range(count):
            out[i] += size * table[indices[i]]
        return
    done = 0
    while done < count:
        index = start + done
        word = _fold(key, index >> 6)
        if index & 63 == 0 and done + 64 <= count:
            add_signs(out, done, word, size)
            done += 64
        else:
            out[done] += size if (word >> np.uint64(index & 63)) & np.uint64(1) else -size
            done += 1


@_compiled
def _add_shift(out: Array, shift: Any, number: int, start: int, words: Array) -> None:
    keys, sizes, table = shift
    for j in range(len(keys)):
        if sizes[number, j] != 0:
            _add_noise(out, _fold(keys[j], number), start, sizes[number, j], table, words)


@_compiled
def _record(old: Array, back: Array, count: int, base: int, log: Array, used: int, last: int) -> Any:
    """Append the entries where `back` misses `old`; `last` follows the latest entry."""
    for at in range(0, count, 64):
        mask = differing(old, back, at)
        if count - at < 64:
            mask &= (np.uint64(1) << np.uint64(count - at)) - np.uint64(1)
        while mask:
            i = at + lowest_bit(mask)
            mask &= mask - np.uint64(1)
            gap = base + i - last
            last = base + i + 1
            while gap >= 63:
                log[np.uint64(used)] = _SKIP
                used += 1
                gap -= 63
            word = np.int64(old[np.uint64(i)])
            error = word - np.int64(back[np.uint64(i)])
            if -128 <= error < 128:
                wide = np.int64(abs(error) != 1)
                log[np.uint64(used)] = gap << 2 | wide << 1 | np.int64(error == -1)
                log[np.uint64(used + 1)] = error & 255
                used += 1 + wide
            else:
                log[used] = gap << 2 | 3
                for byte in range(old.itemsize):
                    log[used + 1 + byte] = (word >> (8 * byte)) & 255
                used += 1 + old.itemsize
    return used, last


@_compiled
def _patch(x: Array, stop: int, log: Array, read: int, last: int) -> Any:
    """Apply the log's entries for the elements before `stop`."""
    end = len(log)
    while read < end:
        head = np.int64(log[np.uint64(read)])
        i = last + (head >> 2)
        if i >= stop:
            break
        code = head & 3
        if code != 3:
            wide = code >> 1
            error = np.int64(np.int8(log[np.uint64(read + wide)]))
            x[np.uint64(i)] += wide * error + (1 - wide) * (1 - 2 * code)
            read += 1 + wide
            last = i + 1
        elif head == _SKIP:
            read += 1
            last = i
        else:
            word = 0
            for byte in range(x.itemsize):
                word |= np.int64(log[read + 1 + byte]) << (8 * byte)
            x[i] = word
            read += 1 + x.itemsize
            last = i + 1
    return read, last


@_compiled
def _round(x: Array, exact: Array, rounding: Any, number: int, start: int, words: Array) -> None:
    """Store `exact` in 16-bit `x` as `rounding.round_randomly` would."""
    key, tiny, eps = rounding
    key = _fold(key, number)
    for w in range((start % 4 + len(x) + 3) // 4):
        words[w] = _fold(key, start // 4 + w)
    draws = words.view(np.uint16)[start % 4 :]
    for i in range(len(x)):
        value = np.float32(exact[i])
        spacing = max(np.int32(value.view(np.int32) & 0x7F800000).view(np.float32), tiny) * eps
        units = abs(value) / spacing
        below = np.floor(units)
        up = (np.float32(draws[i]) + np.float32(0.5)) * np.float32(2.0**-16) < units - below
        x[i] = encode(np.copysign((below + np.float32(up)) * spacing, value), x)


@_compiled
def _chunk(row: Array, like: Array, work: Any, old_log: Array, log: Array) -> int:
    """Run one pass over one chunk, and return the length of its new log."""
    undo, add, logged, keeps, rounding = work
    address, length, number, start = row[0], row[1], row[2], row[3]
    x = carray(pointer(address, like), length)
    keep, undoing, adding = keeps[number], undo[1][number].any(), add[1][number].any()
    words = np.empty(_BLOCK // 4 + 1, np.uint64)
    if undoing and len(old_log) == x.nbytes:
        x[:] = carray(pointer(old_log.ctypes.data, like), length)
        undoing = False
    direct = x.itemsize > 2 and keep == 1 and not logged and len(add[0]) == 1
    deltas = np.empty(_BLOCK, keeps.dtype)
    old, back = np.empty(_BLOCK, like.dtype), np.empty(_BLOCK, like.dtype)
    read = patched = used = last = 0
    for base in range(0, length, _BLOCK):
        block = x[base : base + _BLOCK]
        count = len(block)
        delta = deltas[:count]
        if undoing:
            delta[:] = 0
            _add_shift(delta, undo, number, start + base, words)
            for i in range(count):
                block[i] = encode(decode(block[i]) - delta[i], like)
            read, patched = _patch(x, base + count, old_log, read, patched)
        if not adding and keep == 1:
            continue
        if direct:
            floats = carray(pointer(block.ctypes.data, keeps), count)
            _add_shift(floats, add, number, start + base, words)
            continue
        delta[:] = 0
        _add_shift(delta, add, number, start + base, words)
        if logged:
            for i in range(count):
                old[i] = block[i]
            for i in range(count):
                moved = encode(decode(old[i]) + delta[i], like)
                block[i] = moved
                back[i] = encode(decode(moved) - delta[i], like)
            used, last = _record(old, back, count, base, log, used, last)
        elif x.itemsize == 2 and rounding[2] > 0:
            for i in range(count):
                delta[i] += decode(block[i]) * keep
            _round(block, delta, rounding, number, start + base, words)
        else:
            for i in range(count):
                block[i] = encode(decode(block[i]) * keep + delta[i], like)
    if used < x.nbytes:
        return used
    # The log outgrew the chunk: rebuild the old weights from it and keep those instead.
    copy = x.copy()
    for base in range(0, length, _BLOCK):
        delta = deltas[: min(_BLOCK, length - base)]
        delta[:] = 0
        _add_shift(delta, add, number, start + base, words)
        for i in range(len(delta)):
            copy[base + i] = encode(decode(copy[base + i]) - delta[i], like)
    _patch(copy, length, log[:used], 0, 0)
    log[: x.nbytes] = copy.view(np.uint8)
    return x.nbytes


@_compiled
def _lane(rows: Array, like: Array, work: Any, logs: Any, lane: int, lanes: int) -> None:
    old_log, old_ends, scratch, lengths = logs
    for c in range(lane, len(rows), lanes):
        lengths[c] = _chunk(rows[c], like, work, old_log[old_ends[c] : old_ends[c + 1]], scratch[c])


@njit(cache=True, nogil=True, parallel=True)
def run_parallel(rows: Array, like: Array, work: Any, logs: Any, lanes: int) -> None:
    """Run one pass over the chunks in `rows`: (address, length, parameter, first index)."""
    undo_keys, undo_sizes, undo_table = work[0]
    keys, sizes, table = work[1]
    logged, keeps = work[2], work[3]
    key, tiny, eps = work[4]
    old_log, old_ends, scratch, lengths = logs
    # A parallel region cannot capture nested tuples, so they are rebuilt inside it.
    for lane in prange(lanes):
        undo, add = (undo_keys, undo_sizes, undo_table), (keys, sizes, table)
        parts = undo, add, logged, keeps, (key, tiny, eps)
        _lane(rows, like, parts, (old_log, old_ends, scratch, lengths), np.int64(lane), lanes)


def run_serial(rows: Array, like: Array, work: Any, logs: Any, lanes: int) -> None:
    """`run_parallel` without numba's thread pool, which does not survive a fork."""
    _lane(rows, like, work, logs, 0, 1)


@_compiled
def pack(scratch: Array, lengths: Array) -> Any:
    """The chunks' logs joined into one array, and the offsets of their ends."""
    ends = np.zeros(len(lengths) + 1, np.int64)
    ends[1:] = np.cumsum(lengths)
    log = np.empty(ends[-1], np.uint8)
    for c in range(len(lengths)):
        source, target = scratch[c], log[ends[c] : ends[c + 1]]
        for i in range(len(target)):
            target[i] = source[i]
    return log, ends
