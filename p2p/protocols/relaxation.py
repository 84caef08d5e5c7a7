"""Residual pushes for x = d A x + b on one server's pages, working only where there is residual.

Testing each page costs more in wrong branch guesses than it saves, so whole blocks are tested. Pages
push four at a time: neighbours in a crawl share most of their targets, which then take one addition.
"""

import numpy as np

from p2p.arrays import Array
from p2p.graph.shard import Links
from p2p.jit import BYTES, FLOATS, INTEGERS, LINKS, kernel, prefetch

_BUNDLE = 4
_BUNDLES_A_BLOCK = 16
# How often a block may be swept again while it is in the cache.
_REPEATS = 4
# A bundle's own upkeep costs about as much as this many links.
_BUNDLE_COST = 8
_SCANNED_CHEAPLY = 50_000
# Past this many pages, a far target is seldom in the cache, and is asked for some links ahead.
_CACHED_PAGES, _AHEAD = 200_000, 256


class Relaxation:
    """Moves the residual r = b + d A x - x into x. Each push lowers |r| by at least 1-d of its amount.

    x is `gain` times what a page has pushed: the gain takes in all that the page sends to itself.
    """

    def __init__(self, links: Links, shares: Array, diagonal: Array | None = None, skip_dangling: bool = False) -> None:
        """`shares` is d over each page's outgoing weight. `diagonal` adds to that of d A.

        Nothing depends on a dangling page, so a caller that works out their values last can skip them.
        """
        self.pages = np.flatnonzero(shares) if skip_dangling else np.arange(len(shares))
        self.size = len(self.pages)
        self.places = np.full(len(shares), -1, np.int32)
        self.places[self.pages] = np.arange(self.size, dtype=np.int32)
        # NumPy asks for huge memory pages, and Numba does not.
        targets = np.empty_like(links.targets)
        masks = np.empty(len(links.targets), np.uint8)
        offsets, loops = _bundle(*links, self.pages, self.places, targets, masks)
        targets, self.masks = targets[: offsets[-1]], masks[: offsets[-1]]
        self.bundles = Links(offsets, targets, links.weights)
        self.cost = len(targets) + _BUNDLE_COST * (len(offsets) - 1)
        self.links, self.links_worked = len(links.targets), 0.0
        self.shares = self.packed(shares)
        loops *= self.shares[: self.size]
        if diagonal is not None:
            loops += diagonal[self.pages]
        self.gain = np.reciprocal(np.subtract(1, loops, out=loops), out=loops)
        self.shares[: self.size] *= self.gain

    def places_of(self, pages: Array) -> Array:
        """Return where pages are in a packed vector, or -1 for those that do not push."""
        return self.places[pages]

    def gain_at(self, places: Array | slice) -> Array:
        return self.gain[places]

    def packed(self, values: Array) -> Array:
        """Return the values of the pages that push, filled up to whole bundles."""
        vector = np.zeros(_BUNDLE * (len(self.bundles.offsets) - 1))
        np.take(values, self.pages, out=vector[: self.size], mode="clip")
        return vector

    def solution(self, pushed: Array) -> Array:
        x = np.zeros(len(self.places))
        x[self.pages] = self.gain * pushed[: self.size]
        return x

    def total(self, pushed: Array) -> float:
        """Return the sum of the solution."""
        return weighted_sum(self.gain, pushed)

    def relax(self, pushed: Array, r: Array, threshold: float, budget: float) -> float:
        """Sweep until no block has over `threshold` of residual a unit of cost, or `budget` units are spent.

        Return the sum of what was pushed.
        """
        total, spent = relax(*self.bundles, self.masks, self.shares, pushed, r, max(threshold, 1e-300), float(budget))
        self.links_worked += self.links * spent / max(self.cost, 1)
        return total

    def solve(self, b: Array, precision: float) -> Array:
        """Return x with a residual of at most `precision` times |b|."""
        r = self.packed(b)
        pushed = np.zeros(len(r))
        goal = precision * (size := packed_norm(r))
        while size > max(goal, 1e-280):
            self.relax(pushed, r, max(size / 4, goal / 2) / self.cost, np.inf)
            size = packed_norm(r)
        return self.solution(pushed)


@kernel(FLOATS, FLOATS)
def weighted_sum(weights: Array, values: Array) -> float:
    total = 0.0
    for at in range(len(weights)):
        total += weights[at] * values[at]
    return total


@kernel(FLOATS)
def packed_norm(r: Array) -> float:
    """Return the L1 norm of a packed vector."""
    return _norm_between(r, 0, len(r) // _BUNDLE)


@kernel()
def _norm_between(r: Array, first: int, last: int) -> float:
    """Four sums in a fixed order: as fast as a reordered one, and the same on every processor."""
    a = b = c = d = 0.0
    for bundle in range(first, last):
        page = np.uint64(_BUNDLE * bundle)
        a += abs(r[page])
        b += abs(r[page + np.uint64(1)])
        c += abs(r[page + np.uint64(2)])
        d += abs(r[page + np.uint64(3)])
    return (a + b) + (c + d)


@kernel(LINKS, INTEGERS, "i4[::1]", "u4[::1]", BYTES)
def _bundle(
    offsets: Array, targets: Array, weights: Array, pages: Array, places: Array, merged: Array, masks: Array
) -> tuple:
    """Fill in each bundle's targets, with a mask of the pages that link to each.

    Return where bundles start, and the weights of self-loops. Weighted links keep their positions,
    so that the weights need no copy.
    """
    weighted = len(weights) > 0
    starts = np.zeros((len(pages) + _BUNDLE - 1) // _BUNDLE + 1, np.int64)
    loops = np.zeros(len(pages))
    latest, count = np.full(0 if weighted else len(pages), -1, np.int64), 0
    for place, page in enumerate(pages):
        bit, start = 1 << place % _BUNDLE, starts[place // _BUNDLE]
        for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
            target = places[targets[link]]
            if weighted:
                loops[place] += weights[link] * (target == place)
                merged[link] = max(target, 0)
                masks[link] = bit * (0 <= target != place)
                count += 1
            elif target == place:
                loops[place] += 1
            elif target >= 0:
                entry = latest[np.uint32(target)]
                if entry >= start and not masks[np.uint64(entry)] & bit:
                    masks[np.uint64(entry)] |= bit
                else:
                    merged[np.uint64(count)] = target
                    masks[np.uint64(count)] = bit
                    latest[np.uint32(target)] = count
                    count += 1
        starts[place // _BUNDLE + 1] = count
    return starts, loops


@kernel(LINKS, BYTES, FLOATS, FLOATS, FLOATS, "f8,f8")
def relax(
    offsets: Array, targets: Array, weights: Array, masks: Array,
    shares: Array, pushed: Array, r: Array, threshold: float, budget: float,
) -> tuple[float, int]:  # fmt: skip
    # Unsigned indices spare Numba's test for negative ones.
    one = np.uint64(1)
    by_mask = np.zeros(1 << _BUNDLE)
    # On a large shard, a sweep that finds little to do costs more in looking than it gains.
    least_work = len(r) if len(r) > _SCANNED_CHEAPLY else 0
    total, spent, spent_before = 0.0, 0, -1 - least_work
    while spent_before + least_work < spent < budget:
        spent_before = spent
        for first in range(0, len(offsets) - 1, _BUNDLES_A_BLOCK):
            last = min(first + _BUNDLES_A_BLOCK, len(offsets) - 1)
            cost = offsets[last] - offsets[first] + _BUNDLE_COST * (last - first)
            for _ in range(_REPEATS):
                if not _norm_between(r, first, last) > threshold * cost:
                    break
                spent += cost
                for bundle in range(np.uint64(first), np.uint64(last)):
                    i = bundle * np.uint64(_BUNDLE)
                    j, k, n = i + one, i + one + one, i + one + one + one
                    a, b, c, d = r[i], r[j], r[k], r[n]
                    r[i] = r[j] = r[k] = r[n] = 0.0
                    total += (a + b) + (c + d)
                    pushed[i] += a
                    pushed[j] += b
                    pushed[k] += c
                    pushed[n] += d
                    a, b, c, d = a * shares[i], b * shares[j], c * shares[k], d * shares[n]
                    for mask, upper in ((0, 0.0), (4, c), (8, d), (12, c + d)):
                        by_mask[mask], by_mask[mask + 1] = upper, upper + a
                        by_mask[mask + 2], by_mask[mask + 3] = upper + b, upper + (a + b)
                    start = np.uint64(offsets[bundle])
                    end = np.uint64(offsets[bundle + one])
                    if len(weights):
                        for link in range(start, end):
                            r[targets[link]] += by_mask[masks[link]] * weights[link]
                    elif len(r) > _CACHED_PAGES and end + _AHEAD < len(targets):
                        for link in range(start, end):
                            prefetch(r, targets[link + np.uint64(_AHEAD)])
                            r[targets[link]] += by_mask[masks[link]]
                    else:
                        for link in range(start, end):
                            r[targets[link]] += by_mask[masks[link]]
    return total, spent
