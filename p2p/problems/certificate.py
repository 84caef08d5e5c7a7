"""The certified L1 error bound of a PageRank vector.

For any x, with A including the dangling jumps, |x - x*| <= |(1-m) A x + m v - x| / m.
The sums are compensated, so the rounding of the bound itself has a fixed allowance.

That takes an exchange of flows. But where both ends of each link hold the same numbers h for its slots, the residual p
of any y is at most |r| + |e|: r is the residual with h for the inflows, and e is 1-m times the outflows less h. Each
server knows its part of both, and |y / sum(y) - x*| <= (|r| + |e| + |sum(p)|) / (m sum(y)).
"""

import math
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, runs_of, sum_by
from p2p.graph.shard import Shard
from p2p.jit import FLOATS, INTEGERS, LINKS, TABLE, kernel
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Swap, Tally

# Each term of the residual goes through at most 16 roundings of half this size.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)
# The share of the tolerance that shortening the exchanged flows may take. It is added to the bound.
_ROUNDED_FLOWS = 0.02
_FINEST_STEP = 2.0**-58
# With no exchange, the allowance for rounding is larger. So a tolerance near the floor needs the exchange.
_ROUNDING_OF_PARTS = 32 * float(np.finfo(np.float64).eps)
_NEAR_FLOOR = 1000
# A bound that misses by less will soon be met, which is cheaper than the exchange.
_NEAR_MISS = 4
# With L links, the rests of `_accumulate_split` lose under L^2 2^-104 of all that flows: here, a 32nd of a rounding.
_MOST_SPLIT_LINKS = 2**23


def smallest_bound(damping: float) -> float:
    return _ROUNDING / (1 - damping)


def can_do_without_exchange(damping: float, tolerance: float | None) -> bool:
    return tolerance is not None and tolerance >= _NEAR_FLOOR * smallest_bound(damping)


class SharedFlows(NamedTuple):
    """What one server's links have carried, as of a round."""

    heard: Array  # by in-slot
    told: Array  # by out-slot
    # Earlier rows of `told`, at any of which a receiver may still be.
    unconfirmed: Array
    # The stamps of what was told, less those of what was heard. If those of all servers add up to 0, all has arrived.
    stamps: int
    # How much farther receivers can be in all, at rows that the sender has not kept.
    strayed: float = 0.0


class Parts(NamedTuple):
    """One server's sums for the bound with no exchange, or their totals."""

    size: float  # |r| + |e|, if all that was told has been heard
    worst_size: float  # whatever has been
    stamps: float
    signed: float  # the sum of p
    mass: float
    magnitude: float  # |y|

    def bound(self, damping: float) -> float:
        size = self.worst_size if self.stamps else self.size
        top = (size + abs(self.signed)) * (1 + _ROUNDING_OF_PARTS) + _ROUNDING_OF_PARTS * self.magnitude
        return top / ((1 - damping) * self.mass) if self.mass > 0 and top < math.inf else math.inf


def parts_of(shard: Shard, y: Array, flows: SharedFlows, damping: float, teleport_scale: float) -> Parts:
    """Any `teleport_scale` will do, if all servers use the same."""
    shares, source = y * shard.scale, (1 - damping) * teleport_scale
    outflow = _outflow(shard, shares)
    arriving = _arriving(shard, shares, shard.heeded(flows.heard))
    _residual_sizes(arriving, damping, source, shard.teleport, y, shares)
    residual, links = _accurate_sum(shares), runs_of(shard.boundary.out_offsets)
    counts = np.ones(len(shard.boundary.neighbours), bool) if shard.gone is None else ~shard.gone
    rows = [flows.told, *flows.unconfirmed]
    # Plain sums of n positive terms are at most n roundings short.
    untold = np.array([sum_by(links, np.abs(outflow - row), len(counts))[counts] for row in rows])
    factor = damping * (1 + len(outflow) * _ROUNDING)
    least, worst = factor * untold[0].sum(), factor * (untold.max(axis=0).sum() + flows.strayed)
    mass, leaking = _accurate_sum(y), _accurate_sum(y * shard.leak)
    signed = source * _accurate_sum(shard.teleport) - (1 - damping) * mass - damping * leaking
    return Parts(residual + least, residual + worst, flows.stamps, signed, mass, _accurate_sum(np.abs(y)))


def certify_by_parts(
    shard: Shard, y: Array, parts: Parts, must_agree: Array, damping: float, tolerance: float
) -> Exchange[Check]:
    """Bound the error with one tally. That holds only if all servers have the same numbers in `must_agree`."""
    totals = yield Tally(parts, [*must_agree, *-must_agree])
    highest, minus_lowest = np.reshape(totals.maxima, (2, -1))
    whole = Parts(*totals.sums)
    once_all_has_come = whole._replace(stamps=0).bound(damping)
    if np.array_equal(highest, -minus_lowest) and once_all_has_come <= _NEAR_MISS * tolerance:
        # x* has norm 1, which bounds the error of even the worst vector.
        return Check(min(whole.bound(damping), 2 * whole.magnitude / whole.mass + _ROUNDING), y / whole.mass)
    return (yield from certify(shard, y, damping, tolerance))


def certify(shard: Shard, estimate: Array, damping: float, tolerance: float | None) -> Exchange[Check]:
    """Normalise `estimate` and bound its error, with one exchange and two tallies."""
    shares = estimate * shard.leak
    sums = [_accurate_sum(estimate), _accurate_sum(shares), shard.out_slots]
    # No server of a web that changes knows how many pages it has, so their teleport weights are added up here.
    sums += [] if shard.present is None else [_accurate_sum(shard.teleport)]
    total, leaking, slots, *weights = (yield Tally(sums)).sums
    teleport_total = weights[0] if weights else 1.0
    if not total > 0:
        total = 1.0
    x = estimate / total
    np.multiply(x, shard.scale, out=shares)
    allowance = _ROUNDED_FLOWS * min(tolerance or 0, 1) * (1 - damping) / max(slots, 1)
    inflow, rounded_off = yield from _exchange(shard, _outflow(shard, shares), allowance)

    arriving = _arriving(shard, shares, inflow)
    jumping = (1 - damping + damping * leaking / total) / (teleport_total or 1.0)
    # The shares are done with, and their memory is ready to use.
    _residual_sizes(arriving, damping, jumping, shard.teleport, x, shares)
    norms = yield Tally([_accurate_sum(shares) + rounded_off, _accurate_sum(np.abs(x, out=shares))])
    residual_norm, size = norms.sums
    bound = residual_norm * (1 + _ROUNDING) / (1 - damping) + smallest_bound(damping) * max(1.0, size)
    bound = bound if teleport_total else math.inf
    # x* has norm 1, which bounds the error of even the worst vector.
    return Check(min(bound, (size + 1) * (1 + _ROUNDING)), x)


def _outflow(shard: Shard, shares: Array) -> Array:
    outflow = np.zeros((shard.out_slots, 2))
    _accumulate(*shard.outer, shares, outflow)
    return outflow.sum(axis=1)


def _arriving(shard: Shard, shares: Array, inflow: Array) -> Array:
    arriving = np.zeros((shard.size, 2))
    if len(shard.inner.weights) or len(shard.inner.targets) > _MOST_SPLIT_LINKS:
        _accumulate(*shard.inner, shares, arriving)
    else:
        _accumulate_split(shard.inner.offsets, shard.inner.targets, shares, arriving)
    _accumulate(*shard.boundary.in_links, np.ascontiguousarray(inflow, np.float64), arriving)
    return arriving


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


@kernel(INTEGERS, "u4[::1]", FLOATS, TABLE)
def _accumulate_split(offsets: Array, targets: Array, shares: Array, sums: Array) -> None:
    """The same into zeros, for links with no weights, and quicker.

    Each share is split into a multiple of a step, and the small rest. The step is so coarse that no sum of multiples
    is ever rounded.
    """
    flowing = 0.0
    for page in range(len(shares)):
        flowing += abs(shares[page]) * (offsets[page + 1] - offsets[page])
    shift = math.ldexp(1.5, math.frexp(flowing)[1] + 1)
    for page in range(len(shares)):
        multiple = (shares[page] + shift) - shift
        rest = shares[page] - multiple
        for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
            target = targets[link]
            sums[target, 0], sums[target, 1] = sums[target, 0] + multiple, sums[target, 1] + rest
