"""The links inside components, by bundles of eight target pages.

A bundle lists its distinct sources, each with a mask of the pages that it feeds. The pages of a site share their
sources, so there are far fewer such entries than links.
"""

import numpy as np

from p2p.arrays import Array
from p2p.jit import FLOATS, INTEGERS, LINKS, kernel
from p2p.lanes import LANES, add_where, all_of, load, store

PAGES = "u4[::1]"
# The place of a page that is on no cycle.
NOWHERE = 2**32 - 1
# A bundle's entries are filled up to whole groups, and its last has this bit. With a count in its place, the compiler
# would unroll the loop, and add branches that are hard to guess.
GROUP, LAST = 4, 1 << 31
_BLOCK = LANES * LANES


@kernel(PAGES, PAGES, PAGES)
def place_pages(starts: Array, order: Array, places: Array) -> Array:
    """Number the pages of components with several, each from a whole bundle. Return where each one's bundles start."""
    first_bundles, bundles = np.empty(len(starts), np.uint32), 0
    for component in range(len(starts) - 1):
        start, size = starts[component], starts[component + 1] - starts[component]
        first_bundles[component] = bundles
        if size > 1:
            for at in range(size):
                places[order[start + at]] = LANES * bundles + at
            bundles += (size + LANES - 1) // LANES
    first_bundles[-1] = bundles
    return first_bundles


@kernel(LINKS, PAGES, PAGES, PAGES, PAGES, PAGES, PAGES, FLOATS, INTEGERS)
def list_entries(
    offsets: Array, targets: Array, weights: Array, starts: Array, order: Array, first_bundles: Array, places: Array,
    listed: Array, ends: Array, listed_weights: Array, starts_by_bundle: Array,
) -> None:  # fmt: skip
    """List entries by source, each as 256 times its bundle plus its mask, and find where each bundle's will start.

    `ends` gets where those of each page in `order` end. A page's targets are sorted, so those of one bundle are a run.
    """
    count, weighted = np.uint64(0), len(weights) > 0
    for component in range(len(starts) - 1):
        lowest = LANES * np.int64(first_bundles[component])
        span = np.uint64(LANES * first_bundles[component + 1] - lowest)
        for at in range(starts[component], starts[component + 1] if span else 0):
            page, before, entry, weight = order[at], np.int64(NOWHERE), np.int64(0), 0.0
            for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
                place = np.int64(places[targets[link]])
                if np.uint64(place - lowest) < span:
                    # No branch: which links join a run is hard to guess. A repeated link is an entry of its own.
                    joins = np.int64(np.uint64(place - before - 1) < np.uint64(7 - (before & 7)))
                    if weighted:
                        joins, weight = joins * (weights[link] == weight), weights[link]
                    count += np.uint64(1 - joins)
                    entry, before = entry & -joins | (place >> 3) << 8 | 1 << (place & 7), place
                    listed[count] = entry
                    if weighted:
                        listed_weights[count] = weight
            ends[at] = count
    for at in range(np.uint64(1), count + np.uint64(1)):
        starts_by_bundle[(listed[at] >> 8) + 1] += 1
    for bundle in range(1, len(starts_by_bundle)):
        starts_by_bundle[bundle] = (
            starts_by_bundle[bundle - 1] + max(starts_by_bundle[bundle] + GROUP - 1, GROUP) // GROUP * GROUP
        )


@kernel(PAGES, PAGES, PAGES, PAGES, FLOATS, INTEGERS, PAGES, FLOATS)
def sort_entries(
    starts: Array, first_bundles: Array, listed: Array, ends: Array, listed_weights: Array, offsets: Array,
    entries: Array, weights: Array,
) -> None:  # fmt: skip
    """Sort them by bundle, into zeros. An entry becomes 256 times its source's place there, plus its mask."""
    done, free = np.uint64(1), offsets[:-1].copy()
    for component in range(len(starts) - 1):
        start, has_cycles = starts[component], first_bundles[component + 1] > first_bundles[component]
        for at in range(start, starts[component + 1] if has_cycles else 0):
            for entry in range(done, np.uint64(ends[at]) + np.uint64(1)):
                bundle = listed[entry] >> 8
                place = np.uint64(free[bundle])
                free[bundle] += 1
                entries[place] = (at - start) << 8 | listed[entry] & 255
                if len(weights):
                    weights[place] = listed_weights[entry]
            done = np.uint64(ends[at]) + np.uint64(1)
    for end in offsets[1:]:
        entries[end - 1] |= LAST


@kernel(PAGES, PAGES, PAGES, INTEGERS, PAGES, FLOATS, FLOATS, FLOATS, "f4[::1]")
def invert_blocks(
    starts: Array, order: Array, first_bundles: Array, offsets: Array, entries: Array, weights: Array, shares: Array,
    diagonal: Array, inverses: Array,
) -> Array:  # fmt: skip
    """Store the columns of (I - d A)^-1 within each bundle. Return each one's place; the first is the identity."""
    places, block, used = np.zeros(len(offsets) - 1, np.uint32), np.empty(_BLOCK), 1
    for column in range(LANES):
        store(inverses, LANES * column, add_where(all_of(0.0), 1.0, 1 << column))
    for component in range(len(starts) - 1):
        start, end = starts[component], starts[component + 1]
        for bundle in range(first_bundles[component], first_bundles[component + 1]):
            first, is_plain = LANES * (bundle - first_bundles[component]), not len(diagonal)
            for column in range(LANES):
                store(block, LANES * column, load(inverses, LANES * column))
            for column in range(min(LANES, end - start - first) if len(diagonal) else 0):
                block[(LANES + 1) * column] -= diagonal[order[start + first + column]]
            for at in range(np.uint64(offsets[bundle]), np.uint64(offsets[bundle + 1])):
                column = np.int64((entries[at] & ~LAST) >> 8) - first
                if np.uint64(column) < LANES and entries[at] & 255:
                    amount = shares[order[start + first + column]] * (weights[at] if len(weights) else 1.0)
                    store(block, LANES * column, add_where(load(block, LANES * column), -amount, entries[at] & 255))
                    is_plain = False
            if not is_plain:
                _invert(block)
                for column in range(LANES):
                    store(inverses, _BLOCK * used + LANES * column, load(block, LANES * column))
                places[bundle], used = used, used + 1
    return places


@kernel()
def _invert(block: Array) -> None:
    """Gauss-Jordan in place. The diagonal dominates, so it needs no pivots."""
    for pivot in range(LANES):
        own, inverse = 1 << pivot, 1 / block[(LANES + 1) * pivot]
        scaled = load(block, LANES * pivot) * all_of(inverse)
        # With this, the one subtraction below also puts the identity's lane in place of the one that it clears.
        step = add_where(scaled, inverse, own)
        for other in range(LANES):
            store(block, LANES * other, load(block, LANES * other) - all_of(block[LANES * other + pivot]) * step)
        store(block, LANES * pivot, add_where(step, -1.0, own))
