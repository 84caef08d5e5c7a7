"""Solving one component: Gauss-Seidel by bundles, with Anderson mixing."""

import numpy as np

from p2p.arrays import Array
from p2p.jit import kernel
from p2p.lanes import LANES, add_where, all_of, lane, load, sizes_of, store, sum_of
from p2p.protocols.components.bundles import GROUP, LAST
from p2p.protocols.mixing import mixing_weights

# Rows of the workspace: the right side, the shares, the diagonal, x, and what x sends along a link.
# Then x before the present step, and the result of the last before it was mixed.
RIGHT, SHARES, DIAGONAL, X, SENT, _BEFORE, _RESULT, ROWS = range(8)
WINDOW, _SWEEPS_A_STEP = 5, 3
# Unsigned indices spare Numba's test for negative ones. An entry's mask takes its lowest bits.
_ONE, _TWO, _THREE, _MASK = map(np.uint64, (1, 2, 3, LANES))
# A residual this small a share of x is rounding.
_ROUNDING = 2e-16
# What a sweep leaves of the residual that it met, as a rule. A lone bundle is solved to the precision of its inverse.
_LEFT_BY_A_SWEEP, _INVERSE_ERROR = 0.25, 1e-6
_MOST_SWEEPS = 300


@kernel()
def _sweep(
    first_entry: int, entries: Array, weights: Array, places: Array, inverses: Array, has_diagonal: bool, work: Array,
    stride: int,
) -> tuple[float, float]:  # fmt: skip
    """Return the size of the residual that it met on its way, and that of x."""
    met, size, sent, link = all_of(0.0), all_of(0.0), np.uint64(SENT * stride), np.uint64(first_entry)
    for bundle in range(len(places)):
        at, last = LANES * bundle, np.uint32(0)
        x = load(work, X * stride + at)
        first, second, third = load(work, RIGHT * stride + at) - x, all_of(0.0), all_of(0.0)
        fourth = load(work, DIAGONAL * stride + at) * x if has_diagonal else all_of(0.0)
        while last < LAST:
            a, b, c, last = entries[link], entries[link + _ONE], entries[link + _TWO], entries[link + _THREE]
            from_a, from_b, from_c = work[sent + (a >> _MASK)], work[sent + (b >> _MASK)], work[sent + (c >> _MASK)]
            from_last = work[sent + (np.uint32(last & ~LAST) >> _MASK)]
            if len(weights):
                from_a, from_b = from_a * weights[link], from_b * weights[link + _ONE]
                from_c, from_last = from_c * weights[link + _TWO], from_last * weights[link + _THREE]
            first, second = add_where(first, from_a, a), add_where(second, from_b, b)
            third, fourth = add_where(third, from_c, c), add_where(fourth, from_last, last)
            link += np.uint64(GROUP)
        residual, inverse = (first + second) + (third + fourth), LANES * LANES * np.int64(places[bundle])
        second = all_of(0.0)
        for column in range(0, LANES, 2):
            x = x + load(inverses, inverse + LANES * column) * all_of(lane(residual, column))
            second = second + load(inverses, inverse + LANES * (column + 1)) * all_of(lane(residual, column + 1))
        x = x + second
        store(work, X * stride + at, x)
        store(work, SENT * stride + at, x * load(work, SHARES * stride + at))
        met, size = met + sizes_of(residual), size + sizes_of(x)
    return sum_of(met), sum_of(size)


@kernel()
def _mix(work: Array, history: Array, stride: int, step: int, products: Array) -> None:
    """Note the step that has just ended, and go on from the mix of the last few whose change is the shortest.

    For each bundle and step, `history` has what the step changed, and how far its result is from that of the one
    before. Few digits of those will do, as sweeps put right whatever a mix gets wrong.
    """
    newest, count, totals = step % WINDOW, min(step + 1, WINDOW), np.zeros(WINDOW * LANES)
    for at in range(0, stride, LANES):
        x, changes = load(work, X * stride + at), WINDOW * at
        store(history, changes + LANES * newest, x - load(work, _BEFORE * stride + at))
        store(history, WINDOW * stride + changes + LANES * newest, x - load(work, _RESULT * stride + at))
        store(work, _RESULT * stride + at, x)
        change = load(history, changes + LANES * newest)
        for other in range(count):
            store(totals, LANES * other, load(totals, LANES * other) + change * load(history, changes + LANES * other))
    for other in range(count):
        products[newest, other] = products[other, newest] = sum_of(load(totals, LANES * other))
    weights = mixing_weights(products[:count, :count])
    # To mix in an earlier result is to take back some of each step since.
    taken_back, so_far = np.zeros(count), 0.0
    for earlier in range(step + 1 - len(weights), step):
        so_far += weights[earlier % WINDOW]
        taken_back[(earlier + 1) % WINDOW] = so_far
    for at in range(0, stride, LANES):
        x = load(work, X * stride + at)
        for other in range(count):
            x = x - all_of(taken_back[other]) * load(history, WINDOW * (stride + at) + LANES * other)
        store(work, X * stride + at, x)
        store(work, _BEFORE * stride + at, x)
        store(work, SENT * stride + at, x * load(work, SHARES * stride + at))


@kernel()
def solve_component(
    first_entry: int, entries: Array, weights: Array, places: Array, inverses: Array, has_diagonal: bool, work: Array,
    history: Array, stride: int, products: Array, goal: float, share_of_x: float,
) -> int:  # fmt: skip
    """Start from x = 0, and sweep until the residual is about `goal` plus a share of x. Return the number of sweeps."""
    for at in range(0, stride, LANES):
        for row in (X, SENT, _BEFORE, _RESULT):
            store(work, row * stride + at, all_of(0.0))
    step, checkpoint, mixes_from = 0, np.inf, 0
    for sweep in range(1, _MOST_SWEEPS + 1):
        met, size = _sweep(first_entry, entries, weights, places, inverses, has_diagonal, work, stride)
        left = met * (_INVERSE_ERROR if len(places) == 1 else _LEFT_BY_A_SWEEP)
        if not left > goal + max(share_of_x, _ROUNDING) * size:
            return sweep
        if sweep % _SWEEPS_A_STEP or sweep < mixes_from:
            continue
        if step % WINDOW == 0 and not met < checkpoint:
            # Mixing has gained nothing. Plain sweeps always converge, so they get as long again.
            step, checkpoint, mixes_from = 0, np.inf, 2 * sweep
            continue
        checkpoint = met if step % WINDOW == 0 else checkpoint
        _mix(work, history, stride, step, products)
        step += 1
    return _MOST_SWEEPS
