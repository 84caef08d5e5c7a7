"""Message bodies. A sparse one starts with its slots, as a bitmap or a list, whichever is shorter."""

import math

import numpy as np

from p2p.arrays import Array
from p2p.codec.bits import (
    LONGEST_BYTES,
    bit_length,
    code_length,
    read_bits,
    read_code,
    read_signed,
    write_bits,
    write_code,
    write_signed,
)
from p2p.jit import BYTES, copy_bytes, kernel

NOTHING = np.empty(0, np.uint8)
# The step of a change is a power of two, and one byte holds its exponent. A huge one takes two more.
_EXPONENT_BIAS = 200
_LEAST_STEPS = 2
# Values that have overflowed are not sent.
_LARGEST_CHANGE = 1e307
LONGEST_NUMBER = 10


@kernel()
def write_number(out: Array, at: int, number: int) -> int:
    """Write a varint: seven bits a byte."""
    while number > 127:
        out[at] = number & 127 | 128
        number, at = number >> 7, at + 1
    out[at] = number
    return at + 1


@kernel(BYTES, "i8")
def read_number(message: Array, at: int) -> tuple[int, int]:
    number = shift = 0
    while message[at] > 127:
        number |= np.int64(message[at] & 127) << shift  # type: ignore[assignment]
        shift += 7
        at += 1
    return number | np.int64(message[at]) << shift, at + 1  # type: ignore[return-value]


@kernel()
def append_bytes(out: Array, at: int, piece: Array) -> int:
    copy_bytes(out, at, piece, 0, len(piece))
    return at + len(piece)


@kernel()
def _gap_order(count: int, slots: int) -> int:
    """Changes come in clusters, so most gaps are far below the mean."""
    return max(0, bit_length(slots // max(count, 1)) - 4)


@kernel()
def write_slots(out: Array, start: int, chosen: Array, slots: int) -> int:
    """Write the count plus one and the gaps, or 0 and a bitmap. Positions count bits."""
    order = _gap_order(len(chosen), slots)
    length = code_length(len(chosen) + 1, 2)
    previous = -1
    for slot in chosen:
        length = length + code_length(slot - previous - 1, order)
        previous = slot
    if length <= slots + code_length(0, 2):
        at, previous = write_code(out, start, len(chosen) + 1, 2), -1
        for slot in chosen:
            at, previous = write_code(out, at, slot - previous - 1, order), slot
        return at
    at = write_code(out, start, 0, 2)
    for slot in chosen:
        write_bits(out, at + slot, 1, 1)
    return at + slots


@kernel()
def read_slots(message: Array, start: int, slots: int) -> tuple[Array, int]:
    count, at = read_code(message, start, 2)
    if count:
        chosen = np.empty(count - 1, np.int64)
        slot = -1
        order = _gap_order(count - 1, slots)
        for entry in range(count - 1):
            gap, at = read_code(message, at, order)
            slot += gap + 1
            chosen[entry] = slot
        return chosen, at
    chosen = np.empty(slots + 1, np.int64)
    for slot in range(slots):
        chosen[count] = slot
        count += message[at + slot >> 3] >> (at + slot & 7) & 1
    return chosen[:count], at + slots


@kernel()
def pack_rows(rows: Array, may_be_empty: bool) -> Array:
    """Pack rows exactly: all of them with no header, or the non-zero ones if that is shorter."""
    chosen, count = np.empty(len(rows), np.int64), 0
    for slot in range(len(rows)):
        chosen[count], used = slot, False
        for column in range(rows.shape[1]):
            used |= rows[slot, column] != 0
        count += used
    if count == 0 and may_be_empty:
        return np.empty(0, np.uint8)
    if count < len(rows):
        index = np.zeros(len(rows) // 8 + 2, np.uint8)
        index = index[: (write_slots(index, 0, chosen[:count], len(rows)) + 7) // 8]
        if len(index) < rows.itemsize * rows.shape[1] * (len(rows) - count):
            return np.concatenate((index, rows[chosen[:count]].ravel().view(np.uint8)))
    return rows.copy().ravel().view(np.uint8)


@kernel()
def write_rows(out: Array, at: int, rows: Array, start: int, end: int, may_be_empty: bool) -> int:
    """Append `pack_rows` of a range of rows. Rows with no zero, the usual case, need no array of their own."""
    for slot in range(start, end):
        if rows[slot, 0] == 0:
            return append_bytes(out, at, pack_rows(rows[start:end], may_be_empty))
    size = rows.itemsize * rows.shape[1]
    copy_bytes(out, at, rows, start * size, (end - start) * size)
    return at + (end - start) * size


@kernel()
def unpack_rows(message: Array, rows: Array, add: bool) -> None:
    if not add:
        rows[:] = 0
    if len(message) == rows.itemsize * rows.size:
        rows += message.copy().view(rows.dtype).reshape(rows.shape)
    elif len(message):
        chosen, at = read_slots(message, 0, len(rows))
        values = message[(at + 7) // 8 :].copy().view(rows.dtype)
        for entry, slot in enumerate(chosen):
            for column in range(rows.shape[1]):
                rows[slot, column] += values[entry * rows.shape[1] + column]


@kernel()
def pack_changes(values: Array, told: Array, threshold: float) -> Array:
    """Pack the changes above `threshold` as whole steps, and add to `told` what the receiver will add.

    So the rounding error of one message stays in `values - told`, and travels with a later one.
    """
    largest = 0.0
    for slot in range(len(values)):
        largest = max(largest, abs(values[slot] - told[slot]))
    if not largest < _LARGEST_CHANGE:
        return np.empty(0, np.uint8)
    exponent = max(math.frexp(max(threshold / 2, largest * 2.0**-52))[1] - 1, -_EXPONENT_BIAS)
    step, chosen, count = 2.0**exponent, np.empty(len(values), np.int64), 0
    for slot in range(len(values)):
        chosen[count] = slot
        count += abs(values[slot] - told[slot]) > max(threshold, _LEAST_STEPS * step)
    if count == 0:
        return np.empty(0, np.uint8)
    steps = np.empty(count, np.int64)
    for entry, slot in enumerate(chosen[:count]):
        steps[entry] = np.rint((values[slot] - told[slot]) / step)
        told[slot] += steps[entry] * step
    out = np.zeros(len(values) // 8 + LONGEST_BYTES * (count + 1), np.uint8)
    out[0] = min(exponent + _EXPONENT_BIAS, 255)
    start = 8 if out[0] < 255 else write_bits(out, 8, exponent, 16)
    end = write_signed(out, write_slots(out, start, chosen[:count], len(values)), steps, _LEAST_STEPS)
    return out[: (end + 7) // 8].copy()


@kernel()
def unpack_changes(message: Array, values: Array) -> None:
    exponent, start = (np.int64(message[0]) - _EXPONENT_BIAS, 8) if message[0] < 255 else read_bits(message, 8, 16)
    step = 2.0**exponent
    chosen, at = read_slots(message, start, len(values))
    steps = np.empty(len(chosen), np.int64)
    read_signed(message, at, steps, _LEAST_STEPS)
    for entry, slot in enumerate(chosen):
        values[slot] += steps[entry] * step


@kernel()
def pack_update(values: Array, told: Array, threshold: float, width: int) -> Array:
    """Pack the changes or, with a `width` of 4 or 8 bytes, all values whole."""
    if not width:
        return pack_changes(values, told, threshold)
    if width == 8:
        told[:] = values
        return values.copy().view(np.uint8)
    single = values.astype(np.float32)
    told[:] = single
    return single.view(np.uint8)


@kernel()
def unpack_update(message: Array, values: Array, width: int) -> None:
    if not width:
        unpack_changes(message, values)
    elif width == 8:
        values[:] = message.copy().view(np.float64)
    else:
        values[:] = message.copy().view(np.float32)
