"""Components in order, each finished before the next. So a slow cluster sweeps only its own links."""

import numpy as np

from p2p.arrays import Array
from p2p.graph.components import number_components, pages_by_component
from p2p.graph.shard import Links
from p2p.jit import FLOATS, LINKS, borrowed, kernel
from p2p.lanes import LANES
from p2p.protocols.components.bundles import NOWHERE, PAGES, invert_blocks, list_entries, place_pages, sort_entries
from p2p.protocols.components.sweeps import DIAGONAL, RIGHT, ROWS, SHARES, WINDOW, X, solve_component
from p2p.protocols.sums import norm

# A bundle's own upkeep costs about as much as this many entries.
_BUNDLE_COST = 16
# Past these, the search for components and the copy of the links cost more time and memory than they save.
_MOST_LINKS, _MOST_PAGES = 16_000_000, 4_000_000


def suits(links: Links) -> bool:
    return len(links.targets) <= _MOST_LINKS and len(links.offsets) <= _MOST_PAGES


class ComponentSolver:
    """Moves the residual r = b + d A x - x into x. It keeps no state between calls, but for a count of its work."""

    def __init__(self, links: Links, shares: Array, diagonal: Array | None = None) -> None:
        """`shares` is d over each page's outgoing weight. `diagonal` adds to that of d A."""
        self._links, self._shares, self.links_worked = links, shares, 0.0
        self._diagonal = np.empty(0) if diagonal is None else diagonal
        labels = np.zeros(len(shares), np.uint32)
        starts, order = pages_by_component(labels, number_components(links.offsets, links.targets, labels))
        labels.fill(NOWHERE)
        first_bundles = place_pages(starts, order, labels)
        bundles, is_weighted = int(first_bundles[-1]), len(links.weights) > 0
        # Memory that is never written costs nothing.
        listed, ends = np.empty(len(links.targets) + 1, np.uint32), np.empty_like(order)
        listed_weights, offsets = np.empty(len(listed) * is_weighted), np.zeros(bundles + 1, np.int64)
        list_entries(*links, starts, order, first_bundles, labels, listed, ends, listed_weights, offsets)
        entries, weights = np.zeros(offsets[-1], np.uint32), np.zeros(offsets[-1] * is_weighted)
        sort_entries(starts, first_bundles, listed, ends, listed_weights, offsets, entries, weights)
        self._components, self._bundles = (starts, order, first_bundles), (offsets, entries, weights)
        self._inverses = np.empty((bundles + 1) * LANES**2, np.float32)
        self._places = invert_blocks(*self._components, *self._bundles, shares, self._diagonal, self._inverses)
        longest = LANES * int(np.diff(first_bundles).max(initial=0))
        self._work, self._history = np.empty(ROWS * longest), np.empty(2 * WINDOW * longest, np.float32)

    def solve(self, b: Array, precision: float) -> Array:
        """Return x with a residual of at most `precision` times |b|."""
        x, r = np.zeros(len(b)), np.array(b, np.float64)
        goal = max(precision * (size := norm(r)), 1e-280)
        while size > goal:
            self.reduce(x, r, goal / 2, 0.0)
            size = norm(r)
        return x

    def reduce(self, x: Array, r: Array, goal: float, share_of_x: float) -> None:
        """Take one pass, which as a rule leaves a residual of about `goal` plus that share of x."""
        self.links_worked += _take_a_pass(
            *self._links, self._shares, self._diagonal, *self._components, *self._bundles, self._places,
            self._inverses, self._work, self._history, x, r, goal, share_of_x,
        )  # fmt: skip


@kernel(LINKS, FLOATS, FLOATS, PAGES, PAGES, PAGES, LINKS, PAGES, "f4[::1]", FLOATS, "f4[::1]", FLOATS, FLOATS, "f8,f8")
def _take_a_pass(
    offsets: Array, targets: Array, weights: Array, shares: Array, diagonal: Array, starts: Array, order: Array,
    first_bundles: Array, entry_offsets: Array, entries: Array, entry_weights: Array, places: Array, inverses: Array,
    work: Array, history: Array, x: Array, r: Array, goal: float, share_of_x: float,
) -> float:  # fmt: skip
    """Return how many links it went over."""
    offsets, targets, weights, r = borrowed(offsets), borrowed(targets), borrowed(weights), borrowed(r)
    entry_offsets, entries, entry_weights = borrowed(entry_offsets), borrowed(entries), borrowed(entry_weights)
    places, inverses, work, history = borrowed(places), borrowed(inverses), borrowed(work), borrowed(history)
    has_diagonal, products, worked = len(diagonal) > 0, np.empty((WINDOW, WINDOW)), 0.0
    goal_a_unit = goal / max(len(entries) + _BUNDLE_COST * len(places), 1)
    for component in range(len(starts) - 1):
        start, end = starts[component], starts[component + 1]
        first, last = first_bundles[component], first_bundles[component + 1]
        if first == last:
            page = order[start]
            if r[page] != 0:
                loop = diagonal[page] if has_diagonal else 0.0
                for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
                    loop += shares[page] * (weights[link] if len(weights) else 1.0) if targets[link] == page else 0.0
                amount = r[page] / (1 - loop)
                x[page] += amount
                worked += _pass_on(offsets, targets, weights, page, amount * shares[page], r)
                r[page] = 0
            continue
        stride, size = LANES * np.int64(last - first), 0.0
        allowed = goal_a_unit * (entry_offsets[last] - entry_offsets[first] + _BUNDLE_COST * (last - first))
        for at in range(stride):
            page = order[min(start + at, end - 1)]
            work[RIGHT * stride + at] = r[page] if start + at < end else 0.0
            work[SHARES * stride + at] = shares[page]
            size += abs(work[RIGHT * stride + at])
            allowed += share_of_x * abs(x[page]) * (start + at < end)
            if has_diagonal:
                work[DIAGONAL * stride + at] = diagonal[page]
        if not size > allowed:
            continue
        sweeps = solve_component(
            entry_offsets[first], entries, entry_weights, places[first:last], inverses, has_diagonal, work,
            history, stride, products, allowed, share_of_x,
        )  # fmt: skip
        # The plain links give the true residual, here and in the components to come.
        for at in range(end - start):
            page, amount = order[start + at], work[X * stride + at]
            x[page] += amount
            r[page] -= amount * (1 - diagonal[page]) if has_diagonal else amount
            worked += sweeps * _pass_on(offsets, targets, weights, page, amount * shares[page], r)
    return worked


@kernel(inline=True)
def _pass_on(offsets: Array, targets: Array, weights: Array, page: int, amount: float, r: Array) -> int:
    start, end = np.uint64(offsets[page]), np.uint64(offsets[page + 1])
    if len(weights):
        for link in range(start, end):
            r[targets[link]] += amount * weights[link]
    else:
        for link in range(start, end):
            r[targets[link]] += amount
    return offsets[page + 1] - offsets[page]
