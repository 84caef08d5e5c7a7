"""Finding a page among those that a server knows, in constant time and with no array of size n."""

import numpy as np

from p2p.arrays import Array
from p2p.jit import INTEGERS, kernel


@kernel()
def _bucket(table: Array, key: int) -> int:
    """Return the row that holds `key`, or the empty one where it would go."""
    mask = len(table) - 1
    row = (key * 0x2545F4914F6CDD1D >> 20) & mask
    while table[row, 0] != key and table[row, 0] >= 0:
        row = (row + 1) & mask
    return row


@kernel(INTEGERS)
def lookup_table(keys: Array) -> Array:
    """Build a hash table from distinct, non-negative keys to their positions."""
    size = 2
    while 2 * size < 3 * len(keys) + 2:
        size *= 2
    table = np.full((size, 2), -1, np.int64)
    for position, key in enumerate(keys):
        row = _bucket(table, key)
        table[row, 0], table[row, 1] = key, position
    return table


@kernel()
def locate(table: Array, key: int) -> int:
    """Return the position of `key`, or -1."""
    return table[_bucket(table, key), 1]
