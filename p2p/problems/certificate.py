"""The certified L1 error bound of a PageRank vector.

For any x, with A including the dangling jumps, |x - x*| <= |(1-m) A x + m v - x| / m.
The sums are compensated, so the rounding of the bound itself has a fixed allowance.
"""

import math

import numpy as np

from p2p.arrays import Array
from p2p.graph.shard import Links, Shard
from p2p.jit import FLOATS, LINKS, TABLE, kernel
from p2p.problems.base import Check
from p2p.problems.dialogue import Dialogue, Gather, Swap

# Each term of the residual goes through at most 16 roundings of half this size.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)


def smallest_bound(damping: float) -> float:
    return _ROUNDING / (1 - damping)


def certify(shard: Shard, estimate: Array, damping: float) -> Dialogue[Check]:
    """Normalise `estimate` and bound its error, with one exchange and two small gathers."""
    sums = yield Gather([_accurate_sum(estimate), _accurate_sum(estimate * shard.leak)])
    total, leaking = math.fsum(sums[:, 0]), math.fsum(sums[:, 1])
    if not total > 0:
        total = 1.0
    x = estimate / total
    shares = x * shard.scale
    outflow = np.zeros((shard.out_slots, 2))
    _accumulate(*shard.outer, shares, outflow)
    inflow = yield Swap(shard.boundary, outflow.sum(axis=1))

    arriving = np.zeros((shard.size, 2))
    _accumulate(*shard.inner, shares, arriving)
    slots = Links(np.arange(len(inflow) + 1), shard.boundary.in_pages.astype(np.uint32), np.empty(0))
    _accumulate(*slots, inflow, arriving)
    jumping = 1 - damping + damping * leaking / total
    residual = damping * (arriving[:, 0] + arriving[:, 1]) + jumping * shard.teleport - x
    norms = yield Gather([_accurate_sum(np.abs(residual)), _accurate_sum(np.abs(x))])
    residual_norm, size = math.fsum(norms[:, 0]), math.fsum(norms[:, 1])
    bound = residual_norm * (1 + _ROUNDING) / (1 - damping) + smallest_bound(damping) * max(1.0, size)
    # x* has norm 1, which bounds the error of even the worst vector.
    return Check(min(bound, (size + 1) * (1 + _ROUNDING)), x)


@kernel(FLOATS)
def _accurate_sum(terms: Array) -> float:
    total = lost = 0.0
    for term in terms:
        grown = total + term
        taken = grown - total
        lost += (total - (grown - taken)) + (term - taken)
        total = grown
    return total + lost


@kernel(LINKS, FLOATS, TABLE)
def _accumulate(offsets: Array, targets: Array, weights: Array, shares: Array, sums: Array) -> None:
    """Add along links. Column 0 of `sums` is the sum, and column 1 what rounding took from it."""
    weighted = len(weights) > 0
    for page in range(len(shares)):
        for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
            target = targets[link]
            term = shares[page] * weights[link] if weighted else shares[page]
            total = sums[target, 0]
            grown = total + term
            taken = grown - total
            sums[target, 1] += (total - (grown - taken)) + (term - taken)
            sums[target, 0] = grown
