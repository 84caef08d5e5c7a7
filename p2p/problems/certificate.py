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
from p2p.problems.exchange import Exchange, Swap, Tally

# Each term of the residual goes through at most 16 roundings of half this size.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)
# The share of the tolerance that shortening the exchanged flows may take. It is added to the bound.
_ROUNDED_FLOWS = 0.02
_FINEST_STEP = 2.0**-58


def smallest_bound(damping: float) -> float:
    return _ROUNDING / (1 - damping)


def certify(shard: Shard, estimate: Array, damping: float, tolerance: float | None) -> Exchange[Check]:
    """Normalise `estimate` and bound its error, with one exchange and two tallies."""
    shares = estimate * shard.leak
    sums = [_accurate_sum(estimate), _accurate_sum(shares), shard.out_slots]
    # No server of a web that changes knows how many pages it has, so their teleport weights are added up here.
    total, leaking, slots, *weights = (
        yield Tally(sums + [_accurate_sum(shard.teleport)] * (shard.present is not None))
    ).sums
    teleport_total = weights[0] if weights else 1.0
    if not total > 0:
        total = 1.0
    x = estimate / total
    np.multiply(x, shard.scale, out=shares)
    outflow = np.zeros((shard.out_slots, 2))
    _accumulate(*shard.outer, shares, outflow)
    allowance = _ROUNDED_FLOWS * min(tolerance or 0, 1) * (1 - damping) / max(slots, 1)
    inflow, rounded_off = yield from _exchange(shard, outflow.sum(axis=1), allowance)

    arriving = np.zeros((shard.size, 2))
    _accumulate(*shard.inner, shares, arriving)
    in_slots = Links(np.arange(len(inflow) + 1), shard.boundary.in_pages.astype(np.uint32), np.empty(0))
    _accumulate(*in_slots, inflow, arriving)
    jumping = (1 - damping + damping * leaking / total) / (teleport_total or 1.0)
    # The shares are done with, and their memory is ready to use.
    _residual_sizes(arriving, damping, jumping, shard.teleport, x, shares)
    norms = yield Tally([_accurate_sum(shares) + rounded_off, _accurate_sum(np.abs(x, out=shares))])
    residual_norm, size = norms.sums
    bound = residual_norm * (1 + _ROUNDING) / (1 - damping) + smallest_bound(damping) * max(1.0, size)
    bound = bound if teleport_total else math.inf
    # x* has norm 1, which bounds the error of even the worst vector.
    return Check(min(bound, (size + 1) * (1 + _ROUNDING)), x)


def _exchange(shard: Shard, outflow: Array, allowance: float) -> Exchange[tuple[Array, float]]:
    """Send flows as whole steps, each within `allowance`. Return the inflow, and all that rounding changed."""
    step = 2.0 ** math.frexp(allowance)[1] if allowance else 0.0
    if step < _FINEST_STEP:
        return (yield Swap(shard.boundary, outflow)), 0.0
    steps = np.rint(np.nan_to_num(outflow / step).clip(-(2.0**59), 2.0**59))
    return step * (yield Swap(shard.boundary, steps.astype(np.int64))), _accurate_sum(np.abs(steps * step - outflow))


@kernel(TABLE, "f8,f8", FLOATS, FLOATS, FLOATS)
def _residual_sizes(arriving: Array, damping: float, jumping: float, v: Array, x: Array, sizes: Array) -> None:
    for page in range(len(x)):
        sizes[page] = abs(damping * (arriving[page, 0] + arriving[page, 1]) + jumping * v[page] - x[page])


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
