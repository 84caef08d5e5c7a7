"""Bodies of named quantities: whole-number codes of any width, with no gap between them.

A layout has a row for each quantity: its first column, its number of columns, its bits, and whether it is sparse.
"""

import numpy as np

from p2p.arrays import Array
from p2p.codec.bits import read_bits, write_bits
from p2p.codec.encoding import read_slots, write_slots
from p2p.jit import kernel

# A code is written in parts that a signed number can hold.
_PART = 32


@kernel()
def _flagged(flags: Array) -> Array:
    chosen, count = np.empty(len(flags) + 1, np.int64), 0
    for at in range(len(flags)):
        chosen[count] = at
        count += flags[at]
    return chosen[:count]


@kernel()
def write_quantities(out: Array, start: int, codes: Array, used: Array, layout: Array, lists_rows: bool) -> int:
    """Write into zeroed bytes from `start`, and return their end. `used` flags entries, and in its last column rows."""
    at, rows = 8 * start, np.arange(len(codes))
    if lists_rows:
        rows = _flagged(used[:, -1].copy())
        at = write_slots(out, at, rows, len(codes))
    for first, columns, bits, is_sparse in layout:
        flags = np.ones(len(rows) * columns, np.bool_)
        for entry in range(len(flags) * is_sparse):
            flags[entry] = used[rows[entry // columns], first + entry % columns]
        entries = _flagged(flags)
        at = write_slots(out, at, entries, len(flags)) if is_sparse else at
        for entry in entries:
            code = codes[rows[entry // columns], first + entry % columns]
            for shift in range(0, bits, _PART):
                at = write_bits(out, at, code >> shift & (1 << _PART) - 1, min(bits - shift, _PART))
    return (at + 7) // 8


@kernel()
def read_quantities(message: Array, codes: Array, used: Array, layout: Array, lists_rows: bool) -> None:
    at, rows = 0, np.arange(len(codes))
    if lists_rows:
        rows, at = read_slots(message, at, len(codes))
    used[:] = False
    for row in rows:
        used[row, -1] = True
    for first, columns, bits, is_sparse in layout:
        entries = np.arange(len(rows) * columns)
        if is_sparse:
            entries, at = read_slots(message, at, len(entries))
        for entry in entries:
            row, column, code = rows[entry // columns], first + entry % columns, 0
            for shift in range(0, bits, _PART):
                part, at = read_bits(message, at, min(bits - shift, _PART))
                code |= part << shift
            codes[row, column], used[row, column] = code, True
