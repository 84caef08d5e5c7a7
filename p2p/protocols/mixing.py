"""The sums of Anderson mixing. All servers must get the same bits, so each has a fixed order, and none uses BLAS."""

import math

import numpy as np

from p2p.arrays import Array
from p2p.jit import FLOATS, INTEGERS, TABLE, kernel

_RIDGE = 1e-10


@kernel(TABLE, "i8")
def inner_products(rows: Array, chosen: int) -> Array:
    products = np.zeros(len(rows))
    for row in range(len(rows)):
        for slot in range(rows.shape[1]):
            products[row] += rows[row, slot] * rows[chosen, slot]
    return products


@kernel(TABLE)
def sum_of_rows(rows: Array) -> Array:
    """Compensated, as the certificate allows for a fixed number of roundings."""
    totals, lost = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            grown = totals[column] + rows[row, column]
            taken = grown - totals[column]
            lost[column] += (totals[column] - (grown - taken)) + (rows[row, column] - taken)
            totals[column] = grown
    for column in range(len(totals)):
        totals[column] += lost[column]
    return totals


@kernel(TABLE)
def mixing_weights(products: Array) -> Array:
    """Return the weights, which add up to 1, of the shortest mix of vectors with these inner products; or none."""
    count = len(products)
    lengths, system, z = np.empty(count), np.empty((count, count)), np.empty(count)
    for row in range(count):
        if not 0 < products[row, row] < math.inf:
            return z[:0]
        lengths[row] = math.sqrt(products[row, row])
    for row in range(count):
        z[row] = 1 / lengths[row]
        for column in range(count):
            system[row, column] = products[row, column] / lengths[row] / lengths[column] + _RIDGE * (row == column)
    # It is positive definite, so elimination needs no pivots.
    for pivot in range(count):
        for row in range(pivot + 1, count):
            factor = system[row, pivot] / system[pivot, pivot]
            z[row] -= factor * z[pivot]
            for column in range(pivot, count):
                system[row, column] -= factor * system[pivot, column]
    total = 0.0
    for row in range(count - 1, -1, -1):
        for column in range(row + 1, count):
            z[row] -= system[row, column] * z[column]
        z[row] /= system[row, row]
        total += z[row] / lengths[row]
    for row in range(count):
        z[row] = z[row] / lengths[row] / total
    return z if 0 < total < math.inf else z[:0]


@kernel(TABLE, INTEGERS, FLOATS)
def mixed(flows: Array, window: Array, weights: Array) -> Array:
    """Mix the rows of `window`, as differences from its last."""
    newest = flows[window[-1]]
    mix = newest.copy()
    for at in range(len(window) - 1):
        for slot in range(len(mix)):
            mix[slot] += weights[at] * (flows[window[at], slot] - newest[slot])
    return mix
