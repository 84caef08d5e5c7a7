"""Whole numbers in few bits: exponential Golomb codes, written into zeroed bytes.

A code of order k takes k + 1 bits up to 2^k, and two more for each doubling after. Positions count bits.
"""

import numpy as np

from p2p.arrays import Array
from p2p.jit import BYTES, INTEGERS, kernel

# The most that a number and its sign can take.
LONGEST_BYTES = 16


@kernel()
def bit_length(number: int) -> int:
    length = 0
    for shift in (32, 16, 8, 4, 2, 1):
        step = shift * (number >> shift > 0)
        number, length = number >> step, length + step
    return length + number


@kernel()
def write_bits(out: Array, at: int, bits: int, count: int) -> int:
    end = at + count
    while at < end:
        out[np.uint64(at >> 3)] |= bits << (at & 7) & 255
        bits, at = bits >> 8 - (at & 7), (at | 7) + 1
    return end


@kernel()
def read_bits(message: Array, at: int, count: int) -> tuple[int, int]:
    bits, start = 0, at
    while at < start + count:
        bits |= int(message[np.uint64(at >> 3)]) >> (at & 7) << at - start
        at = (at | 7) + 1
    return bits & (1 << count) - 1, start + count


@kernel()
def code_length(number: int, order: int) -> int:
    return 2 * bit_length((number >> order) + 1) - 1 + order


@kernel()
def write_code(out: Array, at: int, number: int, order: int) -> int:
    """Write a zero for each doubling, a one, and the place within that doubling."""
    width = bit_length(number + (1 << order)) - 1
    return write_bits(out, at + width - order, 2 * (number + (1 << order) - (1 << width)) + 1, width + 1)


@kernel()
def read_code(message: Array, at: int, order: int) -> tuple[int, int]:
    width = order
    while not message[np.uint64(at >> 3)] >> (at & 7) & 1:
        at, width = at + 1, width + 1
    place, at = read_bits(message, at + 1, width)
    return place + (1 << width) - (1 << order), at


@kernel()
def write_signed(out: Array, at: int, numbers: Array, least: int) -> int:
    """Write numbers whose size is from `least` to 2^60, after the order that suits them."""
    lengths = 0
    for number in numbers:
        lengths += bit_length(abs(number) - least)
    order = max(0, (2 * lengths - len(numbers)) // (2 * len(numbers)))
    at = write_code(out, at, order, 0)
    for number in numbers:
        at = write_bits(out, write_code(out, at, abs(number) - least, order), int(number < 0), 1)
    return at


@kernel()
def read_signed(message: Array, at: int, numbers: Array, least: int) -> int:
    """Fill in `numbers`, and return the position after them."""
    order, at = read_code(message, at, 0)
    for entry in range(len(numbers)):
        size, at = read_code(message, at, order)
        negative, at = read_bits(message, at, 1)
        numbers[entry] = (size + least) * (1 - 2 * negative)
    return at


@kernel(INTEGERS, INTEGERS)
def pack_integers(numbers: Array, offsets: Array) -> tuple[Array, Array]:
    """Pack each range of numbers into whole bytes. Return all the bytes, and the offsets of the ranges in them."""
    out = np.zeros(LONGEST_BYTES * (len(numbers) + len(offsets)), np.uint8)
    starts = np.zeros(len(offsets), np.int64)
    for part in range(len(offsets) - 1):
        end = 8 * starts[part]
        if offsets[part + 1] > offsets[part]:
            end = write_signed(out, end, numbers[offsets[part] : offsets[part + 1]], 0)
        starts[part + 1] = (end + 7) // 8
    return out[: starts[-1]], starts


@kernel(BYTES, INTEGERS)
def unpack_integers(packed: Array, offsets: Array) -> Array:
    numbers, at = np.empty(offsets[-1], np.int64), 0
    for part in range(len(offsets) - 1):
        if offsets[part + 1] > offsets[part]:
            at = read_signed(packed, 8 * ((at + 7) // 8), numbers[offsets[part] : offsets[part + 1]], 0)
    return numbers
