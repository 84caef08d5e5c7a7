"""Sums over a server's pages, in a fixed order: as fast as a reordered one, and the same on every processor."""

from p2p.arrays import Array
from p2p.jit import FLOATS, kernel
from p2p.lanes import LANES, all_of, load, sizes_of, sum_of


@kernel(FLOATS)
def size_and_sum(values: Array) -> tuple[float, float]:
    """Return the L1 norm, and the sum."""
    sizes, sums, whole = all_of(0.0), all_of(0.0), len(values) // LANES * LANES
    for at in range(0, whole, LANES):
        sizes, sums = sizes + sizes_of(load(values, at)), sums + load(values, at)
    size, total = sum_of(sizes), sum_of(sums)
    for at in range(whole, len(values)):
        size, total = size + abs(values[at]), total + values[at]
    return size, total


def norm(values: Array) -> float:
    return size_and_sum(values)[0]
