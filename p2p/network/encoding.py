"""Message bodies. A sparse one starts with its slots, as a bitmap or a list, whichever is shorter."""

import math

import numpy as np

from p2p.arrays import Array
from p2p.jit import BYTES, FLOATS, TABLE, kernel

NOTHING = np.empty(0, np.uint8)
# The step of a change is a power of two, and one byte holds its exponent.
_EXPONENT_BIAS = 200


def pack_numbers(*numbers: int) -> bytearray:
    """Write a header as varints: seven bits a byte."""
    packed = bytearray()
    for number in numbers:
        while number > 127:
            packed.append(number & 127 | 128)
            number >>= 7
        packed.append(number)
    return packed


def unpack_number(message: Array) -> tuple[int, Array]:
    """Return the first varint, and the rest."""
    number, at = _read(message, 0)
    return number, message[at:]


@kernel()
def _write(out: Array, at: int, number: int) -> int:
    while number > 127:
        out[at] = number & 127 | 128
        number >>= 7
        at += 1
    out[at] = number
    return at + 1


@kernel(BYTES, "i8")
def _read(message: Array, at: int) -> tuple[int, int]:
    number = shift = 0
    while message[at] > 127:
        number |= np.int64(message[at] & 127) << shift  # type: ignore[assignment]
        shift += 7
        at += 1
    return number | np.int64(message[at]) << shift, at + 1  # type: ignore[return-value]


@kernel()
def _write_slots(out: Array, start: int, chosen: Array, slots: int) -> int:
    """Write the count plus one and the gaps, or 0 and a bitmap."""
    at, previous = _write(out, start, len(chosen) + 1), -1
    for slot in chosen:
        at, previous = _write(out, at, slot - previous - 1), slot
    end = start + 1 + (slots + 7) // 8
    if at <= end:
        return at
    out[start:end] = 0
    for slot in chosen:
        out[start + 1 + slot // 8] |= 1 << slot % 8
    return end


@kernel()
def _read_slots(message: Array, start: int, slots: int) -> tuple[Array, int]:
    count, at = _read(message, start)
    if count:
        chosen, slot = np.empty(count - 1, np.int64), -1
        for entry in range(count - 1):
            gap, at = _read(message, at)
            slot += gap + 1
            chosen[entry] = slot
        return chosen, at
    chosen = np.empty(slots + 1, np.int64)
    for slot in range(slots):
        chosen[count] = slot
        count += message[at + slot // 8] >> slot % 8 & 1
    return chosen[:count], at + (slots + 7) // 8


@kernel(TABLE, "b1")
def pack_rows(rows: Array, may_be_empty: bool) -> Array:
    """Pack float64 rows exactly: all of them with no header, or the non-zero ones if that is shorter."""
    chosen, count = np.empty(len(rows), np.int64), 0
    for slot in range(len(rows)):
        chosen[count], used = slot, False
        for column in range(rows.shape[1]):
            used |= rows[slot, column] != 0
        count += used
    if count == 0 and may_be_empty:
        return np.empty(0, np.uint8)
    if count < len(rows):
        index = np.empty(len(rows) + 16, np.uint8)
        index = index[: _write_slots(index, 0, chosen[:count], len(rows))]
        if len(index) < 8 * rows.shape[1] * (len(rows) - count):
            return np.concatenate((index, rows[chosen[:count]].ravel().view(np.uint8)))
    return rows.copy().ravel().view(np.uint8)


@kernel(BYTES, TABLE, "b1")
def unpack_rows(message: Array, rows: Array, add: bool) -> None:
    if not add:
        rows[:] = 0
    if len(message) == 8 * rows.size:
        rows += message.copy().view(np.float64).reshape(rows.shape)
    elif len(message):
        chosen, at = _read_slots(message, 0, len(rows))
        values = message[at:].copy().view(np.float64)
        for entry, slot in enumerate(chosen):
            for column in range(rows.shape[1]):
                rows[slot, column] += values[entry * rows.shape[1] + column]


@kernel(FLOATS, FLOATS, "f8")
def pack_changes(values: Array, told: Array, threshold: float) -> Array:
    """Pack the changes above `threshold` as whole steps, and add to `told` what the receiver will add.

    So the rounding error of one message stays in `values - told`, and travels with a later one.
    """
    chosen, count, largest = np.empty(len(values), np.int64), 0, 0.0
    for slot in range(len(values)):
        change = abs(values[slot] - told[slot])
        chosen[count] = slot
        count += change > max(threshold, 2.0**-_EXPONENT_BIAS)
        largest = max(largest, change)
    if count == 0:
        return np.empty(0, np.uint8)
    exponent = max(math.frexp(max(threshold / 2, largest * 2.0**-52))[1] - 1, -_EXPONENT_BIAS)
    step = 2.0**exponent
    out = np.empty(len(values) + 9 * count + 16, np.uint8)
    out[0] = exponent + _EXPONENT_BIAS
    at = _write_slots(out, 1, chosen[:count], len(values))
    for slot in chosen[:count]:
        steps = int(np.rint((values[slot] - told[slot]) / step))
        told[slot] += steps * step
        at = _write(out, at, 2 * abs(steps) + (steps < 0))
    return out[:at].copy()


@kernel(BYTES, FLOATS)
def unpack_changes(message: Array, values: Array) -> None:
    step = 2.0 ** (np.int64(message[0]) - _EXPONENT_BIAS)
    chosen, at = _read_slots(message, 1, len(values))
    for slot in chosen:
        code, at = _read(message, at)
        values[slot] += (-(code >> 1) if code & 1 else code >> 1) * step
